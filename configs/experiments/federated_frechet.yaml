n: 3
sizes: [400, 600, 400, 600]
radius: 0.8  # of a client's points about its own centre
client_radius: 0.3  # of those centres
settings: {rounds: 10, local_steps: 3, lr: 0.2, batch_size: 50, clip: 2.0, delta: 1.0e-5}
methods:
  DP-RSGD: {}
  DP-RSGD, rate 1 / round: {schedule: inverse}
  DP-RSVRG, rate 1 / round: {schedule: inverse, optimizer: dp-rsvrg}
  Two of each, rate 1 / round: {schedule: inverse, optimizer: [dp-rsgd, dp-rsgd, dp-rsvrg, dp-rsvrg]}
epsilons: [0.3, 1, 3]
trials: 5
