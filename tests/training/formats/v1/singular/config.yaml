seed: 0
data:
  estimator: sample
  df: null
  bands: null
  bandwidth: 2.0
  sfreq: null
  window: 20
  hop: 1
  x: null
  y: null
  groups: null
  labels: null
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
  adapt: true
model:
  dims:
  - 3
  - 3
  eps: 0.0001
  relative: true
  batch_norm: false
  method: flow
  steps: null
  detach_mean: false
  dispersion: false
  momentum: 0.1
split:
  test_groups: null
  test_fraction: 0.2
  validation_groups: null
  validation_fraction: 0.0
  folds: null
training:
  epochs: 6
  batch_size: 64
  optimizer: adam
  lr: 0.0084
  manifold_lr: 0.0075
  weight_decay: 0.18
  class_weights: null
  patience: null
  dtype: float32
  device: cpu
