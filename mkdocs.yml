site_name: vista_jax
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            heading_level: 3
            docstring_section_style: list
nav:
  - Quick start: index.md
  - Which call to use: choosing.md
  - Guides:
      - Regression: regression.md
      - From glmnet: glmnet.md
      - NumPyro models: numpyro.md
      - optax: optax.md
      - Gravity models: gravity.md
      - Batches and devices: devices.md
      - Saving and export: storage.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - Limits and troubleshooting: troubleshooting.md
  - API reference: api.md
