split: {folds: 3}
most_samples: 1200
first_trials: {emg3dc_cov10: 4, ssvep_exo_cov24: 4}  # of each subject and class, to train on
known: [emg3dc_cov10]  # its test is of known subjects, so those trials take the place of folds
variants:
  ChartNet: {}
  Solved, never trained: {model: {options: {solve_only: true}}}
  Always trained for six epochs: {training: {epochs: 6}}
  Solved, without the wide block:
    model:
      options:
        solve_only: true
        charts: [tangent, shrunk tangent, tangent of the shape, centred root, root of the shape,
                 root of the correlation]
  Solved, without cosines: {model: {options: {solve_only: true, kernels: []}}}
  Solved, the tangent space alone: {model: {options: {solve_only: true, charts: [tangent]}}}
  The wide block and a linear head: {model: {options: {solve_only: true, charts: [wide block]}}}
  The tangent space and a linear head:
    model: {options: {solve_only: true, charts: [tangent], kernels: []}}
