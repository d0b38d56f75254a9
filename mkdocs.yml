site_name: torch_nlm
strict: true
hooks: [tools/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - gallery.md
  - Using it:
      - choosing.md
      - noise.md
      - checking.md
      - fitting.md
      - video.md
      - channels.md
      - large-data.md
      - command.md
      - cuda.md
      - training.md
      - recipes.md
      - deploying.md
      - converting.md
  - Notebooks:
      - notebooks/1_quick_start.md
      - notebooks/2_sure.md
      - notebooks/3_methods.md
      - notebooks/4_training.md
  - Reference:
      - api.md
      - platforms.md
      - limits.md
      - changelog.md
  - How it works:
      - maths.md
      - one-call.md
      - benchmarks.md
      - papers.md
      - architecture.md
