# Every target sets up .venv first. PYTHON chooses the interpreter that it is made from.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs notebook paper bench calibration clean

demo: .venv/.core
	@mkdir -p out
	$(BIN)/qsmc run runs/demo.toml -o out/demo.h5 --overwrite > out/demo.txt
	$(BIN)/qsmc plot out/demo.h5 -o out/demo.png
	$(BIN)/qsmc compare out/demo.h5

test: .venv/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile -m "not cluster"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs out/docs

notebook: .venv/.dev
	$(BIN)/python -m runs.notebook

paper: .venv/.core
	$(BIN)/python -m runs.paper

bench: .venv/.bench
	$(BIN)/python -m benchmarks

calibration: .venv/.core
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.critical_points

# Also forgets numba's compiled kernels, which live in __pycache__.
clean:
	rm -rf build dist
	find exact qsmc -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.dev .venv/.docs .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ .venv/.core
