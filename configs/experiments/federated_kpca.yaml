n: 20
k: 3
clients: 10
samples: 100
unlikeness: 0.5
decay: 0.7
step: 0.3  # over the largest eigenvalue
rounds: 300
runs: [[fedavg, 5], [rfedsvrg, 5], [rfedsvrg, 1]]
