seed: 0
size: 128
image_backbones: [microsoft/resnet-50, facebook/dinov2-small]
speech_backbone: facebook/wav2vec2-base-960h
# Where Debian's dataset-fashion-mnist and klettres-data put their files; samples of each class.
fashion_mnist: {folder: /usr/share/datasets/fashion-mnist, each: 50}
klettres: {folder: /usr/share/klettres, each: 25}
# In units of the centred features' mean squared length. Leave-one-out chooses among them.
penalties: [0.0001, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0]
timing: {batch: 4, rounds: 5}
fine_tuning: {steps: 18, batch: 9, side: 84, backbone_rate: 0.00001, head_rate: 0.001}
