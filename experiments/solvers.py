"""`minimize` against pymanopt with torch's autodiff, on one problem and on a batch.

Both start at the same point, run on one thread, and have the same bound on the gradient norm.
pymanopt has no L-BFGS, so its conjugate gradient stands against ours and against L-BFGS.
It has no Hessian on fixed-rank matrices, so there it also stands against trust regions.
For the batch, pymanopt solves the first few problems, and its time is scaled to all of them.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pymanopt
import torch
from pymanopt import manifolds as peers
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from torch import Tensor

from experiments.harness import Experiment
from torchriem import manifolds
from torchriem.optim import minimize

F64 = torch.float64


@dataclass
class Problems:
    """`cost(x, *data)` serves one problem or a batch. Axis 0 of all tensors is the problem."""

    cost: Callable[..., Tensor]
    data: tuple[Tensor, ...]
    starts: Tensor
    manifold: manifolds.Manifold
    peer: Any


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=F64, device="cpu")


def _chosen(share: float, *shape: int) -> Tensor:
    return (torch.rand(shape, device="cpu") < share).to(F64)


def _negative_trace(x: Tensor, matrix: Tensor) -> Tensor:
    return -(x * (matrix @ x)).sum((-2, -1))


def pca(count: int, features: int, rank: int) -> Problems:
    """The leading subspace of a sample covariance whose variances fall as 1 / k."""
    deviations = torch.arange(1, features + 1, dtype=F64, device="cpu").rsqrt()
    samples, space = _normal(count, 4 * features, features) * deviations, manifolds.Grassmann()
    data, starts = samples.mT @ samples / (4 * features), _normal(count, features, rank)
    peer = peers.Grassmann(features, rank)
    return Problems(_negative_trace, (data,), space.projx(starts), space, peer)


def completion(count: int, rows: int, columns: int, rank: int, seen: float) -> Problems:
    """Least squares on a share of a noisy low-rank matrix, from the truncated SVD of that share."""

    def cost(x: Tensor, mask: Tensor, known: Tensor) -> Tensor:
        return (mask * x - known).square().sum((-2, -1)) / 2

    mask, space = _chosen(seen, count, rows, columns), manifolds.FixedRank(rank)
    truth = _normal(count, rows, rank) @ _normal(count, rank, columns)
    known = mask * (truth + 0.01 * _normal(count, rows, columns))
    peer = peers.FixedRankEmbedded(rows, columns, rank)
    return Problems(cost, (mask, known), space.projx(known / seen), space, peer)


def synchronisation(count: int, rotations: int, noise: float) -> Problems:
    """Rotations R_i from noisy R_i R_j^T, in the chordal distance, from a rough guess."""

    def cost(x: Tensor, measured: Tensor) -> Tensor:
        return _negative_trace(x.flatten(-3, -2), measured)

    space, size = manifolds.SpecialOrthogonal(), 3 * rotations
    truth = space.random(count, rotations, 3, 3, dtype=F64)
    stacked = truth.flatten(1, 2)
    measured = (stacked @ stacked.mT + noise * _normal(count, size, size)) / rotations
    starts = space.expmap(truth, space.tangent_normal(truth))
    peer = peers.SpecialOrthogonalGroup(3, k=rotations)
    return Problems(cost, ((measured + measured.mT) / 2,), starts, space, peer)


def max_cut(count: int, nodes: int, rank: int, density: float) -> Problems:
    """Burer and Monteiro's form of the semidefinite relaxation, on random graphs."""

    def cost(x: Tensor, laplacian: Tensor) -> Tensor:
        return -(x * (x @ laplacian)).sum((-2, -1)) / 4

    edges, space = _chosen(density, count, nodes, nodes).triu(1), manifolds.Oblique()
    edges = edges + edges.mT
    starts = space.random(count, rank, nodes, dtype=F64)
    laplacian = edges.sum(-1).diag_embed() - edges
    return Problems(cost, (laplacian,), starts, space, peers.Oblique(rank, nodes))


def ours(problems: Problems, which: int | slice, method: str, tol: float) -> tuple[float, Tensor]:
    """CPU seconds, and the final costs."""
    data, began = [part[which] for part in problems.data], time.process_time()
    start, space = problems.starts[which], problems.manifold
    found = minimize(lambda x: problems.cost(x, *data), start, space, method=method, tol=tol)
    return time.process_time() - began, problems.cost(found.point, *data)


def theirs(problems: Problems, which: int, solver: Any, tol: float) -> tuple[float, float]:
    data, start = [part[which] for part in problems.data], problems.starts[which]
    with_torch = pymanopt.function.pytorch(problems.peer)
    if isinstance(problems.manifold, manifolds.FixedRank):
        left, values, right = (part.numpy() for part in torch.linalg.svd(start))
        rank = problems.manifold.rank
        first: Any = left[:, :rank].copy(), values[:rank], right[:rank].copy()
        cost = with_torch(lambda u, s, vt: problems.cost(u * s @ vt, *data))
    else:
        first, cost = start.numpy(), with_torch(lambda x: problems.cost(x, *data))
    problem, began = pymanopt.Problem(problems.peer, cost), time.process_time()
    found = solver(min_gradient_norm=tol, verbosity=0).run(problem, initial_point=first)
    return time.process_time() - began, float(found.cost)


def compare(problems: Problems, config: Any) -> list[list[str]]:
    """A row for each of our methods. Times are the best of the rounds, which take turns."""
    has_hessian = not isinstance(problems.manifold, manifolds.FixedRank)
    rivals = dict.fromkeys(("trust-regions", "lbfgs", "cg"), ConjugateGradient)
    rivals["trust-regions"] = TrustRegions if has_hessian else ConjugateGradient
    few, times, costs = range(config.timed_alone), {}, {}

    def record(key: Any, runs: list[tuple[float, Any]]) -> None:
        seconds = sum(spent for spent, _ in runs) / len(runs)
        times[key] = min(times.get(key, seconds), seconds)
        costs[key] = torch.cat([torch.as_tensor(cost, dtype=F64).view(-1) for _, cost in runs])

    for _ in range(config.rounds):
        for solver in dict.fromkeys(rivals.values()):
            record(solver, [theirs(problems, k, solver, config.tol) for k in few])
        for method in rivals:
            record(method, [ours(problems, k, method, config.tol) for k in few])
            record((method, "batch"), [ours(problems, slice(None), method, config.tol)])
    rows = []
    for method, solver in rivals.items():
        reached = torch.stack([costs[method], costs[method, "batch"][: len(few)]])
        excess = ((reached - costs[solver]) / costs[solver].abs()).max()
        alone, batch = times[solver] / times[method], times[solver] / times[method, "batch"]
        peer = f"{solver.__name__}, {1000 * times[solver]:.0f} ms"
        rows.append(
            [method, peer, f"{alone:.1f}x", f"{config.batch * batch:.1f}x", f"{excess:.0e}"]
        )
    return rows


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    torch.set_num_threads(1)
    builders = {build.__name__: build for build in (pca, completion, synchronisation, max_cut)}
    for label, options in config.problems.items():
        problems = builders[options.pop("kind")](config.batch, **options)
        rows += [[label, *row] for row in compare(problems, config)]
    header = ["Problem", "Method", "pymanopt", "Speed-up", f"Batch of {config.batch}"]
    experiment.table([*header, "Relative excess cost"], rows)


if __name__ == "__main__":
    main()
