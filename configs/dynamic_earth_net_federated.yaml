# The same network with each area as a client.
# torchriem federate configs/dynamic_earth_net_federated.yaml --data path/to/DynamicEarthNet --out runs/areas
data:
  dynamic_earth_net:
    samples_per_scene: 200
model:
  dims: [112, 56, 28]
federation:
  algorithm: fedavg
  rounds: 100
  local_steps: 5
  batch_size: 32
  lr: 0.05
  participation: 0.5
