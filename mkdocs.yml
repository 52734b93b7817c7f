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
  - tutorial.md
  - Using it:
      - own-method.md
      - own-networks.md
      - channel-files.md
      - any-network.md
      - training.md
      - evaluation.md
      - other-languages.md
      - other-libraries.md
  - The benchmark: [model.md, environment.md, baselines.md, certificate.md, extensions.md, queues.md, priced.md]
  - Results: [leaderboard.md, trust.md, performance.md, paper.md]
  - Reference: [reference.md, commands.md, architecture.md, repository/CONTRIBUTING.md]
