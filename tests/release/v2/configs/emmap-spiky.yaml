# EM-MAP on the noisy spiky problem of its paper.
model:
  solver: EMMAP
  layers: 6
  learning_rate: 0.03
data:
  class_path: SparseData
  init_args:
    observations: 400
    sources: 1000
    activity: 0.1
    noise_std: 0.01
    batch_size: 32
trainer:
  accelerator: auto
  max_epochs: 3
  gradient_clip_val: 1.0
  default_root_dir: runs/emmap-spiky
