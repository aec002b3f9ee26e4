n: 24
samples: [2000, 20000, 200000]  # the last is memory-mapped
large: [2000, 256]  # samples, n
clients: [100, 300, 1000]
networks: [[[8, 8], 64], [[24, 14], 64], [[22, 16, 12], 256], [[64, 32, 16], 128], [[93, 30], 32]]
