# The checks of `make lint`, in the environment that it makes. Enable them with `make hooks`.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import layers
        entry: make lint
        language: system
        pass_filenames: false
        files: \.(py|pyi|ipynb|toml|md)$
