site_name: torchsep
theme: readthedocs
nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - Meetings: meetings.md
  - Rooms: rooms.md
  - Mixed sound: sound.md
  - Blinks in an EEG: eeg.md
  - ICA: ica.md
  - Spectra: spectra.md
  - Factorisations: factorisations.md
  - Images: images.md
  - Sparse recovery: sparse.md
  - Curve fitting: least-squares.md
  - Pose graphs: pose-graphs.md
  - Command line: command-line.md
  - Files: files.md
  - Training: training.md
  - Priors: priors.md
  - Inside models: models.md
  - Imperfect data: imperfect-data.md
  - GPUs and clusters: gpus.md
  - Your own solver: extending.md
  - The image solver: image-solver.md
  - Sparse methods: sparse-methods.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Contributing: contributing.md
  - API reference: api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_", "!^extra_repr$"]
