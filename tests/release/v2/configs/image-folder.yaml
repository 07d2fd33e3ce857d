# As image-general, on your own images: --data.folder FOLDER
# Keep the operators, ratios and noise levels that you need; fewer of them train faster.
model:
  solver: PlugAndPlay
  layers: 8
  options:
    annealing: 0.82
    prior: {class: PictureNet, options: {width: 32}}
  share_prior: false
  average: decibels
  learning_rate: 0.003
  matrix_learning_rate: 0.005
data:
  class_path: ImageData
  init_args:
    folder: images
    operators: [blocks, fourier, blur, mask]
    ratio: [0.07, 0.45]
    noise_std: [0.003, 0.06]
    batch_size: 4
    steps_per_epoch: 500
    evaluation_batches: 32
trainer:
  accelerator: auto
  max_epochs: 24
  gradient_clip_val: 1.0
  default_root_dir: runs/image-folder
