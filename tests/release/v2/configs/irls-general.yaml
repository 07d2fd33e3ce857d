# Adaptive IRLS, across sizes, sparsities, noise levels, amplitudes and kinds of matrix.
model:
  solver: IRLS
  layers: 5
  adaptive: true
  average: decibels
  regret: 4.0
  learning_rate: 0.003
  matrix_learning_rate: 0.008
data:
  class_path: VariedSparseData
  init_args:
    sources: [36, 340]
    ratio: [0.35, 0.62]
    amplitudes: [gaussian, gaussian, gaussian, heavy, binary]
    activity: [0.028, 0.34]
    snr: [4, 44]
    noiseless: 0.03
    condition: [5, 200]
    batch_size: 24
    steps_per_epoch: 1000
trainer:
  accelerator: auto
  max_epochs: 16
  gradient_clip_val: 1.0
  default_root_dir: runs/irls-general
