runs: 200
model: tangent
training: {epochs: 4, weight_decay: 0.001, batch_size: 128}
channels: 6
time_points: 40
permutations: 39
# Folds are trained again for each shuffle, so only this many of their runs get a p-value.
runs_with_shuffled_folds: 0
