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
  input: signals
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
    - chart: root of the correlation
      kernel: linear
      penalty: 30.0
      share: 0.279
      gain: 1.0
      front_end: covariance
      band: null
    - chart: root of the correlation
      kernel: laplacian
      penalty: 0.3
      share: 0.111
      gain: 1.0
      front_end: covariance
      band: null
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 3.0
      share: 0.0645
      gain: 1.0
      front_end: bands:0-2,2-4,4-8,8-16,16-32
      band: 1
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 1.09
      gain: 1.0
      front_end: bands:0-2,2-4,4-8,8-16,16-32
      band: 3
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.074
      gain: 1.0
      front_end: bands:0-32/4
      band: null
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 3.0
      share: 0.111
      gain: 1.0
      front_end: bands:0-32/4
      band: 2
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.506
      gain: 1.0
      front_end: bands:0-32/4
      band: 6
    - chart: shrunk whitened tangent
      kernel: gaussian
      penalty: 0.03
      share: 0.074
      gain: 1.0
      front_end: bands:0-32/4
      band: null
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0102
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 0
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 3.0
      share: 0.235
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 1
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.396
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 2
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0175
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 6
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.452
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 8
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0671
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 9
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.1
      share: 0.0146
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 13
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.315
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 14
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.1
      share: 0.0237
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 15
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.417
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 16
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.615
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 17
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.00167
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 23
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 1.61
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 25
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0312
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 26
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0459
      gain: 1.0
      front_end: bands:0.5-30.5/1
      band: 27
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 3.0
      share: 0.113
      gain: 1.0
      front_end: bands:1-29/2
      band: 0
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.149
      gain: 1.0
      front_end: bands:1-29/2
      band: 1
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.169
      gain: 1.0
      front_end: bands:1-29/2
      band: 4
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.5
      share: 0.0406
      gain: 1.0
      front_end: bands:1-29/2
      band: 5
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.5
      share: 0.0627
      gain: 1.0
      front_end: bands:1-29/2
      band: 6
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0196
      gain: 1.0
      front_end: bands:1-29/2
      band: 8
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 1.07
      gain: 1.0
      front_end: bands:1-29/2
      band: 11
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 0.01
      share: 0.0766
      gain: 1.0
      front_end: bands:0-28/4
      band: null
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 3.0
      share: 0.112
      gain: 1.0
      front_end: bands:0-28/4
      band: 2
    - chart: shrunk whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.508
      gain: 1.0
      front_end: bands:0-28/4
      band: 6
    - chart: shrunk whitened tangent
      kernel: gaussian
      penalty: 0.03
      share: 0.0992
      gain: 1.0
      front_end: bands:0-28/4
      band: null
    - chart: whitened tangent
      kernel: linear
      penalty: 0.5
      share: 0.0976
      gain: 1.0
      front_end: delays:4x1
      band: null
    - chart: whitened tangent
      kernel: gaussian
      penalty: 0.3
      share: 0.152
      gain: 1.0
      front_end: delays:4x1
      band: null
    - chart: whitened tangent
      kernel: linear
      penalty: 30.0
      share: 0.347
      gain: 1.0
      front_end: learned:20x25
      band: null
    - chart: whitened tangent
      kernel: gaussian
      penalty: 0.3
      share: 0.11
      gain: 1.0
      front_end: learned:20x25
      band: null
    landmarks: 32
    sharpness: 4.42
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
