# SUnSAL with a learned denoiser in each layer, for a few spectra out of a large library.
# Give it a library of shape (bands, spectra): --data.dictionary FILE
model:
  solver: SUnSAL
  layers: 14
  options:
    rank: 80
    prior: {class: ShareNet, options: {width: 14}}
  share_prior: false
  learning_rate: 0.012
data:
  class_path: LibraryData
  init_args:
    dictionary: first-249-usgs-spectra.npy
    spectra: [100, 350]
    bands: [140, 280]
    active: [2, 6]
    snr: [25, 55]
    batch_size: 64
    steps_per_epoch: 500
    evaluation_batches: 32
trainer:
  accelerator: auto
  max_epochs: 20
  gradient_clip_val: 1.0
  default_root_dir: runs/unmix-spectra
