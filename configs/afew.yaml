# The AFEW network of Huang and Van Gool 2017. The release's val folder is the test set.
# torchriem train configs/afew.yaml --data path/to/afew --out runs/afew
preprocessing:
  whiten: false
model:
  dims: [400, 200, 100, 50]
training:
  batch_size: 30
  epochs: 50
