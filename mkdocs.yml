site_name: torchsep
theme: readthedocs
nav:
  - Choosing a solver: index.md
  - Sparse recovery: sparse.md
  - Blind separation: ica.md
  - Rooms: rooms.md
  - Images: images.md
  - Spectra: spectra.md
  - Least squares: least-squares.md
  - Priors: priors.md
  - Training: training.md
  - Inside models: models.md
  - Your own solver: extending.md
  - Command line and files: command-line.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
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
