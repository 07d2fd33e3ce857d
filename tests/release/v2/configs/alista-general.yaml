# Adaptive ALISTA, across sizes, sparsities, noise levels, amplitudes and kinds of matrix.
model:
  solver: ISTA
  layers: 16
  options: {matrix: analytic, relative_penalty: 0}
  adaptive: true
  average: decibels
  learning_rate: 0.005
  matrix_learning_rate: 0.01
data:
  class_path: VariedSparseData
  init_args:
    sources: [30, 800]
    amplitudes: [gaussian, gaussian, gaussian, heavy, binary]
    noiseless: 0.08
    batch_size: 96
    steps_per_epoch: 500
trainer:
  accelerator: auto
  max_epochs: 10
  gradient_clip_val: 1.0
  default_root_dir: runs/alista-general
