seeds: 3
sets:
  ssvep_exo_cov24: {test_groups: [9, 12], ridge: 0, peer_dims: [24, 16], peer_epochs: 40}
  myo_emg_cov8: {test_groups: [0, 17], ridge: 0, peer_dims: [8, 8], peer_epochs: 15}
  hdm05_11class_cov93: {test_groups: [3, 4], ridge: 0.001, peer_dims: [93, 30], peer_epochs: 40}
