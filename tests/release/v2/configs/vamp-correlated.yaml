# VAMP on ill-conditioned matrices.
model:
  solver: VAMP
  layers: 8
  learning_rate: 0.02
data:
  class_path: SparseData
  init_args:
    observations: 250
    sources: 500
    activity: 0.1
    snr: 40
    condition: 100
    batch_size: 128
trainer:
  accelerator: auto
  max_epochs: 6
  gradient_clip_val: 1.0
  default_root_dir: runs/vamp-correlated
