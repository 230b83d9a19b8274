site_name: jaxmc
theme: readthedocs
nav:
  - index.md
  - conventions.md
  - sources-and-detectors.md
  - bodies.md
  - many-sources.md
  - time.md
  - spectra.md
  - gradients.md
  - reconstruction.md
  - methods.md
  - diffuse-tomography.md
  - theory.md
  - checkpoints.md
  - optimizers.md
  - paper.md
  - validation.md
  - performance.md
  - devices.md
  - file-formats.md
  - mcx.md
  - coming-from-mcml-or-mcx.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
