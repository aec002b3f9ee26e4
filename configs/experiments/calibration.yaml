sets:  # the range of subjects who are new
  myo_emg_cov8: {test_groups: [0, 17]}
  emg3dc_cov10: {test_groups: [15, 22]}
  ssvep_exo_cov24: {test_groups: [9, 12]}
  dsads_cov45: {test_groups: [6, 8]}
labels: [1, 2, 5, 10]  # of each class
rotation_steps: 200
