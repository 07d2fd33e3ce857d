# IRLS with a learned variance model, on voices that are panned into two channels.
# Give it a folder of clips, one speaker in each: --data.folder FOLDER
model:
  solver: IRLS
  layers: 5
  options:
    method: regularized
    prior: {class: SpectrogramNet, options: {width: 16}}
  share_prior: false
  average: decibels
  learning_rate: 0.004
  matrix_learning_rate: 0.02
data:
  class_path: PannedData
  init_args:
    folder: speech/train
    sources: 3
    rate: 8000  # the network is the same at every rate, and trains fastest at a low one
    seconds: 1.0
    frame_seconds: [0.045, 0.09]  # to the network, another frame is another pitch and pace
    apart: 15
    level_spread: 4
    snr: [25, 80]
    batch_size: 2
    steps_per_epoch: 500
    evaluation_batches: 32
trainer:
  accelerator: auto
  max_epochs: 36
  gradient_clip_val: 1.0
  default_root_dir: runs/speech-panned
