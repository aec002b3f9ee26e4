# MAtt's published settings for this set.
model: {name: matt, options: {spatial: 125, filters: 15, taps: 36, size: 12, pieces: 7}}
training: {epochs: 180, patience: 180, batch_size: 64, lr: 0.005, weight_decay: 0.1}
