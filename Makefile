# Every target builds the virtual environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Container images often set this, and the tests start hundreds of interpreters.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-baseline lint format docs bench reproduce clean

demo: .venv/.product
	$(BIN)/cidflow run demo --store build/demo.zarr
	$(BIN)/cidflow plot build/demo.zarr -o build/demo.png

# Many tests mostly wait for a cluster, so three processes suit two cores; threads on top do not.
test test-slow test-baseline: export OMP_NUM_THREADS = 1
test: .venv/.dev
	$(BIN)/pytest --numprocesses=3 --dist=loadfile -m "not slow" $(ARGS)

test-slow: .venv/.dev
	$(BIN)/pytest --numprocesses=3 --dist=loadfile -m slow $(ARGS)

# The tests that pin stored bytes, as on a processor with no optional vector instructions.
test-baseline: .venv/.dev
	$(BIN)/python -m tests.baseline_processor $(BIN)/pytest tests/store/test_format*.py \
		tests/core/test_portable_math.py $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is in build/docs/index.html"

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# Stop it and start it again as you like: the sweeps resume.
reproduce: .venv/.notebooks
	for preset in clg manna randorg sequences bernoulli ising abp abp-fast; do \
		$(BIN)/cidflow run quick-$$preset --store build/reproduce/stores/$$preset.zarr || exit; \
	done
	cp notebooks/paper-*.ipynb build/reproduce
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace build/reproduce/*.ipynb
	@echo "The figures and the executed notebooks are in build/reproduce"

# Leaves build/, which holds results.
clean:
	rm -rf .venv dist .*_cache .hypothesis

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cidflow needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.notebooks: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	@touch $@ .venv/.product

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/.product

.venv/.bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[bench]'
	@touch $@ .venv/.product

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.product .venv/.notebooks .venv/.docs
