# PlugAndPlay with a learned denoiser in each layer, across operators, ratios and noise levels.
# It trains on synthetic shapes and on the free photographs that come with scikit-image.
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
    operators: [blocks, blocks, blocks, blocks, blocks, fourier, fourier, fourier, blur, blur, mask]
    ratio: [0.07, 0.45]
    noise_std: [0.003, 0.06]
    noiseless: 0.7
    synthetic: 0.45
    batch_size: 4
    steps_per_epoch: 500
    evaluation_batches: 32
trainer:
  accelerator: auto
  max_epochs: 40
  gradient_clip_val: 1.0
  default_root_dir: runs/image-general
