site_name: jaxmc
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Light:
      - simulate.md
      - scenes.md
      - faint-light.md
      - gradients.md
      - other-simulators.md
  - Tasks:
      - qpat.md
      - umot.md
      - spectroscopy.md
      - diffuse-tomography.md
      - diffuse-correlation.md
      - fluorescence.md
  - Fits:
      - reconstruction.md
      - records-and-tables.md
      - troubleshooting.md
      - optimizers.md
  - Evidence:
      - validation.md
      - performance.md
      - paper.md
  - Reference:
      - theory.md
      - solver.md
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
