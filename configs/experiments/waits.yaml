dims: [22, 16, 12]
batch: 256
batch_norms:
  None: null
  One detached step: {steps: 1, detach_mean: true}
  Converged: {}
