sets:  # without test_groups, the file's own `test` marks the split
  myo_emg_cov8: {test_groups: [0, 17]}
  emg3dc_cov10: {test_groups: [15, 22]}
  ssvep_exo_cov24: {test_groups: [9, 12]}
  dsads_cov45: {}
  physionet_lr_cov21: {}
  ssvep_exo_signals: {test_groups: [9, 12]}
  physionet_lr_signals: {}
  p300_gtec_signals: {}
  matogrosso_signals: {}
gain: 10  # of a loud electrode, and the size of a noisy one's noise against its signal
coverage: 0.9
