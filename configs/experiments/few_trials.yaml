trials:  # of each class, to train on; a subject's later trials are tested
  ssvep_exo_cov24: [2, 4, 8, 16]
  cho2017_mi_cov16: [2, 4, 8, 16]
  emg3dc_cov10: [2, 4, 8]  # it has sixteen in all
seeds: 3
