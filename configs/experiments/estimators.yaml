sets: [myo_emg_cov8, cho2017_mi_cov16, ssvep_exo_cov24, dsads_cov45, p300_gtec_signals, physionet_lr_signals]
samples: 300
threads: 1
