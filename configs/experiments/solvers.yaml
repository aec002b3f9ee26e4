batch: 100
timed_alone: 5  # problems that pymanopt solves, and that minimize also solves one by one
rounds: 3
tol: 1.0e-6  # pymanopt's default bound on the gradient norm
problems:
  PCA, 50 x 3: {kind: pca, features: 50, rank: 3}
  Completion, 50 x 40, rank 3: {kind: completion, rows: 50, columns: 40, rank: 3, seen: 0.5}
  20 rotations: {kind: synchronisation, rotations: 20, noise: 0.5}
  Max-cut, 40 nodes, rank 9: {kind: max_cut, nodes: 40, rank: 9, density: 0.3}
  PCA, 200 x 5: {kind: pca, features: 200, rank: 5}
