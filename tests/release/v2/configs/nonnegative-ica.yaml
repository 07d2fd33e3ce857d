# Givens sweeps on mixtures of uniform non-negative sources.
model:
  solver: NonNegativeICA
  layers: 10
  average: decibels
  learning_rate: 0.03
data:
  class_path: MixtureData
  init_args:
    sources: [5, 10]
    samples: 2000
    distribution: uniform
    batch_size: 8
trainer:
  accelerator: auto
  max_epochs: 4
  gradient_clip_val: 1.0
  default_root_dir: runs/nonnegative-ica
