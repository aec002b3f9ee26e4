seed: 0
task: classification
data:
  estimator: sample
  df: null
  shrinkage_target: diagonal
  fixed_trace: false
  bands: null
  bandwidth: 2.0
  sfreq: null
  window: 20
  hop: 1
  events: null
  tmin: null
  tmax: null
  segment: null
  channels: null
  x: null
  y: null
  groups: null
  labels: null
  split: null
  sample_weight: null
  numeric_y: false
  kind: null
  triangle: null
  diagonal: null
  onset_unit: null
  groups_from_names: true
  sample_axis: null
  channels_last: false
  encoding: null
  decimal: null
  dynamic_earth_net: null
  path: ../data.npz
preprocessing:
  whiten: false
  shrinkage: auto
  adapt: false
  centre_only: true
  units: channel
model:
  name: spdnet
  input: covariances
  front_end: null
  options: null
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
federation:
  algorithm: fedavg
  rounds: 4
  batch_size: null
  participation: 1.0
  aggregation: tangent
  output: last
  quorum: 1
  schedule: constant
  local_output: last
  l1: 0.0
  outlier_ratio: 100.0
  local_steps: 5
  lr: 0.1
  local_optimizer: sgd
  weight_decay: 0.0
  dtype: float32
  timeout: 600.0
public:
  clients:
    '0': 6
    '1': 6
    '3': 6
    '4': 6
  classes:
  - move
  - rest
  scale:
  - 768.2916666666666
  - 272.7083333333333
  - 406.5833333333333
  shape:
  - 3
  - 3
  windows: false
  target_mean: null
  target_scale: null
  target_names: null
privacy: null
