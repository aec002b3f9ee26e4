seed: 0
task: classification
data:
  estimator: sample
  df: null
  shrinkage_target: diagonal
  bands: null
  bandwidth: 2.0
  sfreq: null
  window: 20
  hop: 1
  x: null
  y: null
  groups: null
  labels: null
  split: null
  sample_weight: null
  numeric_y: false
  kind: null
  sample_axis: null
  channels_last: false
  encoding: null
  decimal: null
  dynamic_earth_net: null
  path: ../data.npz
preprocessing:
  whiten: true
  shrinkage: auto
  adapt: false
  units: channel
model:
  name: spdnet
  input: covariances
  dims:
  - 3
  - 2
  eps: 0.0001
  relative: true
  batch_norm: true
  method: flow
  steps: null
  detach_mean: false
  dispersion: false
  momentum: 0.1
  blend: null
split:
  test_groups: null
  test_fraction: 0.2
  validation_groups: null
  validation_fraction: 0.0
  folds: null
training:
  epochs: 4
  batch_size: 64
  optimizer: adam
  lr: 0.13
  manifold_lr: 0.0061
  weight_decay: 4.5e-05
  decay_biases: false
  class_weights: null
  patience: null
  dtype: float32
  device: cpu
  n_jobs: null
