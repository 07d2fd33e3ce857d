# Levenberg-Marquardt on spectra of three non-negative peaks.
model:
  solver: LevenbergMarquardt
  layers: 4
  average: decibels
  learning_rate: 0.05
data:
  class_path: PeakData
  init_args:
    peaks: 3
    points: 96
    snr: 60
    start_error: 0.5
    batch_size: 256
trainer:
  accelerator: auto
  max_epochs: 4
  gradient_clip_val: 1.0
  default_root_dir: runs/lm-peaks
