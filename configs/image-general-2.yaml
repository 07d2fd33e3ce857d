# As image-general, with more layers, and also on the problems that instruments really pose.
# The shipped weights start from those of image-general: python -m train.rebuild image-general-2
model:
  solver: PlugAndPlay
  layers: 14
  options:
    annealing: 0.89
    prior: {class: SceneNet, options: {width: 32}}
  share_prior: false
  average: decibels
  learning_rate: 0.002
  matrix_learning_rate: 0.003
data:
  class_path: SceneData
  init_args:
    operators: [blocks, blocks, blocks, blocks, blocks, blocks, blocks, blocks, blocks, blocks,
      blocks, fourier, fourier, fourier, fourier, blur, blur, blur, mask, noise, noise, noise,
      pixels, shake, shake, photons, coils, rays]
    ratio: [0.08, 0.42]
    noise_std: [0.003, 0.06]
    noiseless: 0.75
    synthetic: 0.45
    batch_size: 4
    steps_per_epoch: 500
    evaluation_batches: 32
trainer:
  accelerator: auto
  max_epochs: 24
  gradient_clip_val: 1.0
  default_root_dir: runs/image-general-2
