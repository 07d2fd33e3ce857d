# Noiseless non-negative mixtures of strongly correlated spectra.
model:
  solver: ISTA
  layers: 16
  options: {matrix: analytic, nonnegative: true, relative_penalty: 0}
  learning_rate: 0.04
data:
  class_path: SparseData
  init_args:
    observations: 224
    sources: 498
    activity: 0.02
    nonnegative: true
    noise_std: 0
    matrix: spectra
    batch_size: 128
trainer:
  accelerator: auto
  max_epochs: 6
  gradient_clip_val: 1.0
  default_root_dir: runs/ista-nonnegative
