train: 300
test: 200
# Each case has a set, and the estimator's arguments. Sets of signals bring their own rate.
cases:
  - {set: cho2017_mi_cov16, model: tangent}
  - {set: hdm05_11class_cov93, model: spdnet, epochs: 10}
  - {set: msraction3d_cov57, model: auto}
  - {set: eegmat_bands3_cov19, model: auto, adapt: true}
  - {set: dsads_cov45, model: chartnet, epochs: 1}
  - {set: emg_force_cov8, model: auto, regression: true}
  - {set: ssvep_exo_signals, model: auto}
  - {set: physionet_lr_signals, model: tsmnet, epochs: 3, adapt: true}
  - {set: mamem_signals, model: matt, epochs: 10}
