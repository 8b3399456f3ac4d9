site_name: pennylane-ht
site_description: Measure Hamiltonians in PennyLane with fewer shots
site_dir: build/site
strict: true

# A page that is not listed here joins the section "More", or "Benchmarks" or "Tutorials" if it is
# in that folder. docs/site/hooks.py makes index.md, contributing.md, changelog.md and the
# tutorials' pages from the files of the repository.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/quick_start.md
      - tutorials/energy_scan.md
      - tutorials/jax_forces.md
      - tutorials/noisy_backend.md
      - tutorials/forecast_and_resume.md
      - tutorials/adapt_vqe.md
  - Guides:
      - minimize.md
      - scan.md
      - options.md
      - workflows.md
      - shots.md
      - gradients.md
      - error-bars.md
      - many-observables.md
      - noise.md
      - mitigation.md
      - hardware.md
      - costs.md
      - applications.md
  - Methods:
      - how-it-works.md
      - planning-method.md
  - Reference:
      - glossary.md
      - api.md
      - command-line.md
      - input-files.md
      - file-formats.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/shots.md
      - benchmarks/mitigation.md
      - benchmarks/many.md
      - benchmarks/providers.md
      - benchmarks/grouping.md
      - benchmarks/paper.md
  - Project:
      - contributing.md
      - architecture.md
      - changelog.md

exclude_docs: /site/
hooks:
  - docs/site/hooks.py
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, tutorials]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

extra_css: [tables.css]

# MathJax's own defaults find the delimiters that the arithmatex extension writes.
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/site/docstring_examples.py]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
