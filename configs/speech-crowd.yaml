# FCA with a learned variance model, on more talkers than microphones in simulated rooms.
# Give it a folder of clips, one speaker in each: --data.folder FOLDER
model:
  solver: FCA
  layers: 8
  options:
    n_components: 3
    prior: {class: CrowdNet, options: {width: 8}}
  truncate: 3
  average: decibels
  learning_rate: 0.004
  matrix_learning_rate: 0.02
data:
  class_path: RoomData
  init_args:
    folder: speech/train
    sources: 3
    microphones: 2
    rate: 6000  # the network treats all bins above 2.5 kHz alike
    seconds: 6
    frame_seconds: [0.11, 0.15]  # to the network, another frame is another pitch and pace
    rt60: [0.12, 0.4]
    spacing: [0.08, 0.6]
    level_spread: 3
    pauses: 0.3
    snr: [30, 70]
    steps_per_epoch: 200
    evaluation_batches: 8
trainer:
  accelerator: auto
  max_epochs: 4
  gradient_clip_val: 1.0
  default_root_dir: runs/speech-crowd
