# Relative Newton on mixtures of spiky sources.
model:
  solver: RelativeNewtonICA
  layers: 12
  options: {warm_up: 4}
  average: decibels
  learning_rate: 0.02
data:
  class_path: MixtureData
  init_args:
    sources: 8
    samples: 1000
    activity: 0.3
    batch_size: 16
trainer:
  accelerator: auto
  max_epochs: 6
  gradient_clip_val: 1.0
  default_root_dir: runs/relative-newton-spiky
