site_name: energy-anomaly-zoo
site_description: Anomaly detection for energy assets, in JAX

# Links name .html files, so that the built site can be opened from disk.
use_directory_urls: false

exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # The theme would otherwise load its fonts from Google.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

# Each of these is a warning, so `mkdocs build --strict` fails on it.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/griffe_examples.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Installing: install.md
  - Tasks:
      - check-an-export.md
      - watch-a-plant.md
      - inspect-pv-modules.md
      - set-up-a-camera.md
      - use-the-protocol.md
  - More examples:
      - demo.md
      - notebooks.md
  - Input:
      - Tables: input.md
      - signals.md
      - Images: images.md
  - Results:
      - findings.md
      - report.md
      - Calibration: calibration.md
  - Running:
      - scan.md
      - live.md
      - connections.md
      - fleets.md
      - training.md
      - scaling.md
  - Detectors:
      - nbm.md
      - aid.md
      - supcon.md
      - esn.md
      - receiver.md
      - convlstm.md
      - glow.md
      - Receiver data: receiver-data.md
  - Deploying:
      - models.md
      - export.md
      - microcontroller.md
  - Programming:
      - api.md
      - reference.md
      - architecture.md
  - figures.md
  - glossary.md
