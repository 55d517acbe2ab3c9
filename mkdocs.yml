site_name: jaxset
site_dir: build/manual
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            extensions: [docs/fences.py]
nav:
  - Guide:
      - index.md
      - training.md
      - failures.md
      - speed.md
      - recipes.md
      - cvxpy.md
      - moving.md
  - Reference:
      - api.md
      - interface.md
      - statuses.md
      - derivatives.md
      - objectives.md
      - sparse.md
      - long-vectors.md
      - solids.md
      - pytorch.md
      - storing.md
      - performance.md
  - Method:
      - method.md
      - checks.md
      - devices.md
      - code.md
