# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-oldest lint vignettes refresh-vignettes docs check-install bench clean

demo: $(VENV)/has-core
	$(BIN)/python vignettes/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto -m "not slow" $(ARGS)

# The rest: simulations, sweeps over every model, and tests that start other processes.
test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto -m slow $(ARGS)

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# All the tests, with each dependency at the lower bound that pyproject.toml declares. It needs Python 3.11.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -n auto $(ARGS)

# Runs each notebook from a clean kernel, and writes HTML to build/vignettes.
vignettes: $(VENV)/has-vignettes
	$(BIN)/python vignettes/render.py

# The same, and stores the new outputs in the notebooks.
refresh-vignettes: $(VENV)/has-vignettes
	$(BIN)/python vignettes/render.py --in-place

# The manual as a site, in build/docs. Warnings are errors.
docs: $(VENV)/has-docs
	rm -rf build/docs build/docs-source
	mkdir -p build/docs-source
	cp -r docs vignettes lcpi build/docs-source
	cp README.md build/docs-source/index.md
	$(BIN)/python -m sphinx --quiet --fail-on-warning --keep-going --conf-dir docs build/docs-source build/docs

# Runs the demo outside the checkout, from a wheel built from the last commit by way of its git URL.
check-install: $(VENV)/has-core
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(PIP) wheel --no-deps --wheel-dir "$$work" "git+file://$(CURDIR)"; \
	$(PIP) install --no-deps --target "$$work/site" "$$work"/*.whl; \
	cp vignettes/demo.py "$$work"; cd "$$work"; test -f site/lcpi/py.typed; \
	PYTHONPATH=site "$(abspath $(BIN))/python" -c "import lcpi, demo; assert 'site/lcpi' in lcpi.__file__"

# For example: make bench NAME=speed
bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/$(or $(NAME),accuracy).py $(ARGS)

clean:
	rm -rf $(VENV) .venv-oldest build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(PIP) install -e ".$(if $(filter core,$*),,[$*])"
	touch $@

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n 's/^ *"\([a-z-]*\)>=\([0-9.]*\)",$$/\1==\2/p; s/^dask = .*>=\([0-9.]*\).*/dask==\1/p' pyproject.toml > .venv-oldest/pins.txt
	echo "pyarrow<18" >> .venv-oldest/pins.txt  # later ones need NumPy 2
	.venv-oldest/bin/python -m pip --quiet install -c .venv-oldest/pins.txt -e ".[test]"
	touch $@
