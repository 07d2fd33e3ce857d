# VAMP with a learned prior, on spiky sources whose supports come in runs of any length, or in none.
model:
  solver: VAMP
  layers: 16
  options:
    prior: {class: ClusteredSpikes, options: {width: 16}}
  loss: all
  average: decibels
  learning_rate: 0.005
  matrix_learning_rate: 0.015
data:
  class_path: SparseData
  init_args:
    observations: [60, 150]
    sources: [200, 280]
    activity: [0.05, 0.3]
    run_length: [1, 25]
    snr: [20, 45]
    batch_size: 16
trainer:
  accelerator: auto
  max_epochs: 12
  gradient_clip_val: 1.0
  default_root_dir: runs/vamp-clustered
