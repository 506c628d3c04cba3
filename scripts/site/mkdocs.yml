site_name: hebbtorch
docs_dir: ../../docs
site_dir: ../../build/site
use_directory_urls: false # so that the site also opens from the disk, though search needs a server
hooks: [hooks.py]
watch: [../../README.md, ../../hebbtorch]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # anchors as on GitHub

plugins:
  - search:
      separator: '[\s\-.,:=()]+'
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [defaults.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^(extra_repr|of|after|operator|readout|synapse_terms)$"]
            inherited_members: [alpha, num_patterns, to_dense, to_sparse] # from bases that are not public
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Overview: index.md
      - Tour: tour.md
      - Walkthrough: walkthrough.md
  - Build: [model.md, cells.md, circuits.md]
  - Run: [simulation.md, stability.md, recipes.md, training.md, compiled.md]
  - Predict: [theory.md, mean_field.md, capacity.md]
  - Data: [recordings.md]
  - Command: [command.md, sweeps.md, figures.md]
  - Reference:
      - Contents: reference/index.md
      - reference/glossary.md
      - Functions and classes:
          - api/networks.md
          - api/rules.md
          - api/cells.md
          - api/simulation.md
          - api/analysis.md
          - api/nn.md
          - api/theory.md
          - api/data.md
          - api/plots.md
          - api/arguments.md
      - Methods and limits:
          - reference/networks.md
          - reference/cells.md
          - reference/simulation.md
          - reference/analysis.md
          - reference/training.md
          - reference/theory.md
          - reference/mean_field.md
          - reference/recordings.md
      - reference/files.md
      - reference/settings.md
      - reference/run_folder.md
      - reference/limits.md
      - reference/upgrading.md
  - Project: [performance.md, development.md]
