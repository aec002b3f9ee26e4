sets:  # the first and last test group; with none, the file's own `test` marks the split
  myo_emg_cov8: [0, 17]
  ssvep_exo_cov24: [9, 12]
  dsads_cov45: null
  emg3dc_cov10: null
