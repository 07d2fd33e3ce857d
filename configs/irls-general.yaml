# Adaptive IRLS, across sizes, sparsities, noise levels, amplitudes and kinds of matrix.
model:
  solver: IRLS
  layers: 5
  adaptive: true
  average: decibels
  learning_rate: 0.002
  matrix_learning_rate: 0.008
data:
  class_path: VariedSparseData
  init_args:
    sources: [30, 400]
    amplitudes: [gaussian, gaussian, gaussian, heavy, binary]
    activity: [0.025, 0.36]
    snr: [3, 48]
    noiseless: 0.05
    batch_size: 24
    steps_per_epoch: 500
trainer:
  accelerator: auto
  max_epochs: 8
  gradient_clip_val: 1.0
  default_root_dir: runs/irls-general
