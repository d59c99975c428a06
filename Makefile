PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

# Without cached bytecode, every process that a test starts would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: $(READY)
	$(BIN)/torchrel run problem=rs_stochastic method.n=2000 seed=1

test: $(READY)
	$(BIN)/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# torch goes in first and at its pin, so that nothing else can pull another build of it.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt torch==2.13.0
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
