# ALISTA, with momentum, on noiseless spiky sources.
model:
  solver: ISTA
  layers: 16
  options: {matrix: analytic, relative_penalty: 0}
  learning_rate: 0.02
data:
  class_path: SparseData
  init_args:
    observations: 250
    sources: 500
    activity: 0.1
    noise_std: 0
    batch_size: 128
trainer:
  accelerator: auto
  max_epochs: 4
  gradient_clip_val: 1.0
  default_root_dir: runs/alista-spiky
