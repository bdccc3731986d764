# The quick checks of .ci/run, with the tools that `pip install -e ".[lint]"` installs.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: reference
        name: docs/reference.md is up to date
        entry: python scripts/write_reference.py --check
        language: system
        files: ^(dmtorch/|docs/reference\.md)
        pass_filenames: false
