volume: [10, 10, 10]
deviation: 0.8  # of the Gaussian weights, in voxels
