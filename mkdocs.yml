site_name: rismec
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [site.css]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: /repository/**
markdown_extensions: [tables, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: {show_root_heading: true, show_source: false, filters: ["!^_"], members_order: source}
nav:
  - index.md
  - Tutorial: [tutorial.md]
  - How to:
      - own-model.md
      - own-method.md
      - gradient.md
      - own-policy.md
      - own-networks.md
      - channel-files.md
      - training.md
      - evaluation.md
      - cluster.md
      - any-network.md
  - Reference:
      - model.md
      - environment.md
      - extensions.md
      - queues.md
      - baselines.md
      - oracle.md
      - certificate.md
      - leaderboard.md
      - performance.md
      - paper.md
      - architecture.md
      - reference.md
      - commands.md
      - repository/CONTRIBUTING.md
