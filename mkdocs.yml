site_name: gpdm_jax
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            # Types are in the signatures, and not every argument needs a line of its own.
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Five jobs:
      - study.md
      - treatment.md
      - no-groups.md
      - mixtures.md
      - jax.md
  - Input:
      - data.md
      - files.md
      - specification.md
      - command-line.md
      - coming-from.md
  - Models:
      - models/index.md
      - models/fixed-effects.md
      - models/families.md
      - models/mahalanobis.md
      - models/factors.md
      - models/interactive-effects.md
      - models/fused-lasso.md
      - models/quantiles.md
  - Inference:
      - choosing.md
      - errors.md
      - tests.md
  - Output:
      - results.md
      - paper.md
  - Further:
      - devices.md
      - benchmarks.md
      - limits.md
      - upgrading.md
      - architecture.md
      - bibliography.md
      - reference.md
