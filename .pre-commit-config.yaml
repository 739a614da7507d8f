# The checks of `make lint`, with the tools that `make install` put in .venv, so that both always agree.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(sbi_dmri/|pyproject\.toml)
        pass_filenames: false
      - id: lint-imports
        name: the packages' layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^(sbi_dmri/|pyproject\.toml)
        pass_filenames: false
