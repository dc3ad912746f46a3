PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs bench

demo: .venv/core
	$(BIN)/online-eb demo

test: .venv/dev
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: .venv/dev
	$(BIN)/pytest -q -n 2 -m slow

# mypy does not follow the mapping of batch/ into the package, so it checks an installed copy.
lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build .venv/typed
	$(BIN)/pip install -q --no-deps --target .venv/typed .
	cd .venv/typed && ../bin/mypy --config-file ../../pyproject.toml -p online_eb

docs: .venv/dev
	$(BIN)/python tools/reference.py
	$(BIN)/zensical build --clean --strict

bench: .venv/dev
	$(BIN)/python benchmarks/single.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/files.py
	$(BIN)/python benchmarks/streams.py
	$(BIN)/python benchmarks/monitor.py
	$(BIN)/python benchmarks/logs.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/claims.py
	$(BIN)/python benchmarks/reference.py
	$(BIN)/python benchmarks/alarms.py 64
	$(BIN)/python benchmarks/units.py
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/shares.py
	$(BIN)/python benchmarks/faint.py
	$(BIN)/python benchmarks/bursts.py
	$(BIN)/python benchmarks/alerts.py
	$(BIN)/python benchmarks/backtests.py

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install -q -e ".[test,lint,docs]"
	touch $@
