# IRLS on spiky sources at 30 dB SNR.
model:
  solver: IRLS
  layers: 5
  learning_rate: 0.1
data:
  class_path: SparseData
  init_args:
    observations: 128
    sources: 256
    activity: 0.125
    snr: 30
    batch_size: 32
trainer:
  accelerator: auto
  max_epochs: 6
  gradient_clip_val: 1.0
  default_root_dir: runs/irls-spiky
