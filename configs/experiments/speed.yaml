threads: 2
seconds_a_task: 0.24
eigh_shapes: [[3, 20001], [5, 10000], [8, 4001], [13, 2000], [16, 1000], [22, 500], [32, 250], [47, 100], [64, 64]]  # n, batch
mean_shapes: [[3, 100], [3, 1000], [8, 300], [22, 1000], [33, 150], [64, 100]]  # n, points
large_eigh_shapes: [[256, 16], [320, 12], [400, 8]]
large_mean_shapes: [[100, 60], [150, 40], [200, 30]]
hermitian_shapes: [[3, 10001], [8, 2000], [16, 500], [32, 125]]
hermitian_mean_shapes: [[3, 1000], [8, 300], [20, 300]]
trials: [[50, 22, 750]]  # batch, channels, time
fits: [[288, 22, 750, 50, 50]]  # trials, channels, time, epochs, batch
cdist_shapes: [[8, 200], [16, 150], [22, 120], [32, 90], [47, 70], [64, 60]]  # n, points
spreads: [0.1, 0.6, 1.5]  # deviation of the log-eigenvalues about the centre
networks: [[[22, 16, 12], 256], [[64, 32, 16], 128], [[93, 30], 32]]  # dims, batch
small_batch_networks: [[[20, 16, 12], 30], [[93, 30], 30]]
afew_network: [[[400, 200, 100, 50], 30]]
small_batch_sizes: [2, 3, 8, 17, 48, 49, 64, 100, 128, 200, 256, 400]
small_batches: [1, 2, 3, 5, 9]
