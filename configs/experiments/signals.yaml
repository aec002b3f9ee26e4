# `bands` and `xdawn` are the recipe of a peer who knows the paradigm.
sets:
  ssvep_exo_signals: {test_groups: [9, 12], bands: [[12, 14], [16, 18], [20, 22]]}
  physionet_lr_signals: {bands: [[8, 32]]}
  p300_gtec_signals: {xdawn: 3, auc: true}
  mamem_signals:
    by_subject: true
    bands: [[11.5, 12.5], [9.5, 10.5], [8.07, 9.07], [7, 8], [6.16, 7.16]]
  matogrosso_signals: {tsmnet: false}  # its trials are shorter than TSMNet's filters
peer_steps: 300
