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
  - treatment.md
  - study.md
  - coming-from.md
  - data.md
  - files.md
  - Models:
      - models/fixed-effects.md
      - models/families.md
      - models/mahalanobis.md
      - models/factors.md
      - models/interactive-effects.md
      - models/fused-lasso.md
      - models/quantiles.md
  - errors.md
  - specification.md
  - choosing.md
  - tests.md
  - results.md
  - paper.md
  - jax.md
  - command-line.md
  - benchmarks.md
  - limits.md
  - upgrading.md
  - architecture.md
  - bibliography.md
  - reference.md
