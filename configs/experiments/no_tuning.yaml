classification:  # without test_groups, the file's own `test` marks the split
  ssvep_exo_cov24: {test_groups: [9, 12]}
  myo_emg_cov8: {test_groups: [0, 17]}
  physionet_lr_cov21: {}
  emg3dc_cov10: {}
  dsads_cov45: {}
  msraction3d_cov57: {ridge: 0.001}  # for the peers, since these matrices are singular
  japanesevowels_cov12: {ridge: 0.001}
  matogrosso_cov6: {}
  indianpines_cov10: {}
regression: [emg_force_cov8]
seeds: 3
