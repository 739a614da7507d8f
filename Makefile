VENV ?= .venv
BIN = $(VENV)/bin

# Threads that spin while they wait would take the other worker's core.
PYTEST = OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test test-slow lint docs

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	sh scripts/install.sh $(VENV) --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/sbi-dmri demo --out demo --overwrite

test: install
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict
