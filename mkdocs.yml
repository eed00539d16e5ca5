site_name: spectralx
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - choosing.md
  - tutorial.md
  - r-ratio.md
  - tau.md
  - semileptonic.md
  - radiative.md
  - data-model.md
  - formats.md
  - errors.md
  - referee.md
  - derive.md
  - budget.md
  - inclusive.md
  - bounds.md
  - states.md
  - amplitude.md
  - kinematics.md
  - extrapolation.md
  - continuum.md
  - bases.md
  - validation.md
  - method.md
  - command-line.md
  - plugins.md
  - performance.md
  - archive.md
  - lsdensities.md
  - upgrading.md
  - api.md
  - contributing.md
  - steps.md
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
