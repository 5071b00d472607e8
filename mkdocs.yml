site_name: monoop
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start: index.md
  - Your own data: data.md
  - A film alone: films.md
  - Edges, layers and the crowd: terrain.md
  - The game and its solver: model.md
  - Terms, and your own: terms.md
  - Wind, exits, kernels and populations: games.md
  - Recovering the map: inverse.md
  - Saving, resuming and devices: running.md
  - A very large grid: accelerators.md
  - Choosing: choosing.md
  - Programmes, sparse and complex data: problems.md
  - Composing and extending: extending.md
  - Tight rates: worst.md
  - Checking theorems: theorems.md
  - The paper's experiments: experiments.md
  - Figures: figures.md
  - Reference:
      - Overview: reference.md
      - monoop: api/monoop.md
      - monoop.functions: api/functions.md
      - monoop.verify: api/verify.md
      - monoop_mfg: api/mfg.md
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/api/fences.py]
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
