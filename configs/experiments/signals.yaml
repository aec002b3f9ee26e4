# `bands` and `xdawn` are the recipe of a peer who knows the paradigm.
sets:
  ssvep_exo_signals: {test_groups: [9, 12], bands: [[12, 14], [16, 18], [20, 22]]}
  physionet_lr_signals: {bands: [[8, 32]]}
  p300_gtec_signals: {xdawn: 3, auc: true}
  mamem_signals:
    by_subject: true
    bands: [[11, 13], [9, 11], [7.57, 9.57], [6.5, 8.5], [5.66, 7.66],  # and their harmonics
            [23, 25], [19, 21], [16.14, 18.14], [14, 16], [12.32, 14.32]]
  matogrosso_signals: {tsmnet: false}  # its trials are shorter than TSMNet's filters
peer_steps: 300
seeds: 3
