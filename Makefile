VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo test lint docs

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	sh scripts/install.sh $(VENV) --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/sbi-dmri demo --out demo --overwrite

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict
