# Every target installs what it needs into .venv. Only Python 3.11 to 3.14 and make are assumed.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
# pip compiles bytecode as it installs and uv does not. Where Python may not write it later, imports take twice as long.
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint constraints.txt
# Three workers keep two cores busy while a test waits for a server. tests/conftest.py sets the groups and their order.
PYTEST := $(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder

# The tests start many processes, and each would otherwise compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint docs bench constraints

demo: .venv/product
	$(BIN)/frailmix demo

quick: .venv/tools
	$(PYTEST) -m "not slow"

test: .venv/tools
	$(PYTEST)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/sqlfluff lint sql

docs: .venv/tools
	$(BIN)/python docs/settings_reference.py
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site

bench: .venv/tools
	$(BIN)/python benchmarks/model_speed.py
	$(BIN)/python benchmarks/wide_tables.py
	$(BIN)/python benchmarks/cohort_speed.py
	$(BIN)/python benchmarks/programme.py
	.ci/databases $(BIN)/python benchmarks/source_speed.py
	$(BIN)/python benchmarks/selection.py
	$(BIN)/python benchmarks/profiles.py
	$(BIN)/python benchmarks/verdicts.py
	$(BIN)/python benchmarks/records.py
	$(BIN)/python benchmarks/readmission.py
	$(BIN)/python benchmarks/monitoring.py
	$(BIN)/python benchmarks/sparse_profiles.py
	$(BIN)/python benchmarks/acute_presets.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/bootstrap_coverage.py

# Pin the newest versions that pyproject.toml allows.
constraints: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --upgrade --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file constraints.txt pyproject.toml

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/product: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable .
	@touch $@

.venv/tools: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable ".[dev]"
	@touch $@ .venv/product
