sets:  # without test_groups, the file's own `test` marks the split
  ssvep_exo_cov24: {test_groups: [9, 12]}
  myo_emg_cov8: {test_groups: [0, 17]}
  emg3dc_cov10: {by_session: true}
  dsads_cov45: {}
  msraction3d_cov57: {ridge: 0.001}  # for the peer, since these matrices are singular
