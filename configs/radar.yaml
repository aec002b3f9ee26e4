# A radar network after Brooks et al. 2019: complex signals, windows of 20, then 20-16-12.
# torchriem train configs/radar.yaml --data path/to/radar --out runs/radar
data:
  window: 20
  hop: 10
split:
  test_fraction: 0.25
preprocessing:
  whiten: false
model:
  dims: [20, 16, 12]
  batch_norm: true
training:
  batch_size: 30
