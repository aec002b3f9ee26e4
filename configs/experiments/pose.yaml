scenes: 200
landmarks: 5
landmark_spread: 3.0  # the sensor noise has deviation 1
prior_error: 0.5
prior_std: 1.0
