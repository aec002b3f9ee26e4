shapes: [[8, 250], [22, 750]]  # channels and time points
sfreq: 250
trials: 120
