size: 2000
spd_size: 3
dimension: 10
sample_rate: 0.05
steps: 60
epoch_length: 20
lr: 0.15
delta: 1.0e-5
epsilons: [0.1, 0.3, 1, 3, 8]
trials: 8
