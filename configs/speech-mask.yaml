# A mask that tells speech from noise, on talkers in simulated rooms with synthetic noise.
# Give it a folder of clips of clean speech: --data.folder FOLDER
model:
  network: SpeechMask
  options: {width: 128, depth: 5}
  learning_rate: 0.003
  matrix_learning_rate: 0.02
data:
  class_path: NoisySpeechData
  init_args:
    folder: speech/train
    seconds: 3
    rt60: [0.1, 0.8]
    snr: [-3, 25]
    batch_size: 12
    steps_per_epoch: 250
trainer:
  accelerator: auto
  max_epochs: 16
  gradient_clip_val: 1.0
  default_root_dir: runs/speech-mask
