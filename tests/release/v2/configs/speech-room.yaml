# IVA with a learned variance model, on talkers in simulated rooms.
# Give it a folder of clips, one speaker in each: --data.folder FOLDER
model:
  solver: IVA
  layers: 16
  options:
    prior: {class: TalkerNet, options: {width: 12}}
  truncate: 3
  average: decibels
  learning_rate: 0.004
  matrix_learning_rate: 0.015
data:
  class_path: RoomData
  init_args:
    folder: speech/train
    sources: [2, 3]
    rate: 8000  # the network reads nothing above 4 kHz
    seconds: 7
    frame_seconds: [0.2, 0.32]  # to the network, another frame is another pitch and pace
    level_spread: 3
    snr: [35, 80]
    steps_per_epoch: 400
    evaluation_batches: 16
trainer:
  accelerator: auto
  max_epochs: 8
  gradient_clip_val: 1.0
  default_root_dir: runs/speech-room
