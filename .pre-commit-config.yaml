# The hook calls the Makefile, so that it uses the same tools and settings as CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: make lint (ruff, mypy and import-linter)
        entry: make lint
        language: system
        files: \.(py|ipynb|toml)$
        pass_filenames: false
