# Raw SSVEP trials through a filter bank at the three stimulus frequencies.
# torchriem train configs/eeg_ssvep.yaml --data ssvep_exo_signals.npz --out runs/eeg
data:
  bands: [13, 17, 21]
split:
  test_groups: 9-12
preprocessing:
  adapt: true  # uses the test subjects' unlabelled trials
