model:
  solver: VAMP
  layers: 3
  options:
    prior: {class: ClusteredSpikes, options: {width: 4}}
  share_prior: false
  adaptive: true
  loss: all
data:
  class_path: SparseData
  init_args: {observations: 8, sources: 12, activity: 0.2, batch_size: 8, steps_per_epoch: 5}
trainer:
  accelerator: cpu
  max_epochs: 1
  enable_progress_bar: false
