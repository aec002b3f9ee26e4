epsilon: 2.0
delta: 1.0e-5
size: 100
trials: 1000  # with the canary, and as many without
cases:  # noise is the share of the accounted noise that is really added
  DP-RSGD: {optimizer: dp-rsgd, dropout: 0.0, noise: 1.0}
  DP-RSGD with dropout: {optimizer: dp-rsgd, dropout: 0.5, noise: 1.0}
  DP-RSVRG with dropout: {optimizer: dp-rsvrg, dropout: 0.5, noise: 1.0}
  "Control: a fifth of the noise": {optimizer: dp-rsgd, dropout: 0.0, noise: 0.2}
  Private `auto`: {optimizer: null, dropout: 0.0, noise: 1.0}
  "Control: `auto` with a fifth": {optimizer: null, dropout: 0.0, noise: 0.2}
