site_name: jaxmc
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - install.md
      - simulate.md
      - conventions.md
  - Tasks:
      - qpat.md
      - umot.md
      - spectroscopy.md
      - diffuse-tomography.md
      - diffuse-correlation.md
      - fluorescence.md
      - optimizers.md
  - Scenes:
      - sources-and-detectors.md
      - faint-light.md
      - bodies.md
      - many-sources.md
      - time.md
      - spectra.md
  - Fits:
      - reconstruction.md
      - records-and-tables.md
      - methods.md
      - gradients.md
      - troubleshooting.md
      - checkpoints.md
  - Other simulators:
      - coming-from-mcml-or-mcx.md
      - file-formats.md
      - mcx.md
  - Evidence:
      - validation.md
      - performance.md
      - paper.md
  - Reference:
      - theory.md
      - solver.md
      - devices.md
      - architecture.md
      - upgrading.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_bases: false
            show_root_heading: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
