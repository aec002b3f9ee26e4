# The HDM05 network of Brooks et al. 2019, 93-30, tested on a random half.
# torchriem train configs/hdm05.yaml --data path/to/hdm05 --out runs/hdm05
split:
  test_fraction: 0.5
preprocessing:
  whiten: false
model:
  dims: [93, 30]
  batch_norm: true
training:
  batch_size: 30
