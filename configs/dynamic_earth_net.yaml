# Land cover from 28 days x 4 bands over windows of 17 x 17 pixels.
# torchriem train configs/dynamic_earth_net.yaml --data path/to/DynamicEarthNet --out runs/earth
data:
  dynamic_earth_net:
    days: 28
    window: 17
    stride: 7
    samples_per_scene: 200
model:
  dims: [112, 56, 28]
training:
  class_weights: balanced
