seed: 0
task: classification
data:
  estimator: sample
  df: null
  shrinkage_target: diagonal
  bands: null
  bandwidth: 2.0
  sfreq: 64.0
  window: 20
  hop: 1
  events: null
  tmin: null
  tmax: null
  segment: null
  channels: null
  x: null
  y: y
  groups: null
  labels: null
  split: null
  sample_weight: null
  numeric_y: false
  kind: null
  triangle: null
  groups_from_names: true
  sample_axis: null
  channels_last: false
  encoding: null
  decimal: null
  dynamic_earth_net: null
  path: ../trials.npz
preprocessing:
  whiten: true
  shrinkage: auto
  adapt: false
  centre_only: false
  units: channel
model:
  name: auto
  input: covariances
  front_end: null
  options: null
  dims: null
  eps: 0.0001
  relative: true
  batch_norm: false
  method: flow
  steps: null
  detach_mean: false
  dispersion: false
  momentum: 0.1
  blend:
    members:
    - chart: centred root
      kernel: linear
      penalty: 3.0
      share: 0.175
      gain: 7.39
      front_end: null
      band: null
    - chart: root of the shape
      kernel: linear
      penalty: 0.003
      share: 0.05
      gain: 3.29
      front_end: null
      band: null
    - chart: root of the correlation
      kernel: linear
      penalty: 30.0
      share: 0.775
      gain: 23.5
      front_end: null
      band: null
    landmarks: 32
    sharpness: 1.1
split:
  test_groups: null
  test_fraction: 0.2
  validation_groups: null
  validation_fraction: 0.0
  folds: null
training:
  epochs: null
  batch_size: 64
  optimizer: adam
  lr: null
  manifold_lr: null
  weight_decay: null
  decay_biases: false
  class_weights: null
  patience: null
  dtype: float32
  device: cpu
  n_jobs: null
