seeds: 3
epsilons: [1, 4, 8]
sets:
  myo_emg_cov8:
    split: {test_fraction: 0.2}  # 7 of the 37 subjects, drawn by the seed
    weight_decay: 0.01
    federation: {rounds: 40, local_steps: 5, batch_size: 32, lr: 0.1}
    private_federation: {rounds: 30, local_steps: 2}
    private_lr: {1: 0.5, 4: 1.0, 8: 1.0}
    public: {scale: 100, classes: [neutral, radial deviation, wrist flexion, ulnar deviation, wrist extension, hand close, hand open]}
  ssvep_exo_cov24:
    split: {test_groups: 9-12}
    weight_decay: 0.05
    federation: {rounds: 150, local_steps: 3, batch_size: 32, lr: 0.05}
    private_federation: {rounds: 60, local_steps: 1}
    private_lr: {1: 0.3, 4: 1.0, 8: 1.0}
    public: {scale: 1.0e-6, classes: [rest, 13Hz, 17Hz, 21Hz]}
