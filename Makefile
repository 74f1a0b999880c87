PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo lint test docs bench

demo: $(VENV)/.installed
	$(BIN)/ocdsl compare double_integrator
	$(BIN)/ocdsl compare steering --html comparison.html
	@echo "Open comparison.html for the plots."

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/mypy
	@# The import contracts are checked on the package as it is installed, with the backends inside it.
	@rm -rf build/imports && mkdir -p build/imports && cp -r ocdsl build/imports && cp -r backends models build/imports/ocdsl
	cd build/imports && $(abspath $(BIN))/lint-imports --no-cache --no-logo $(abspath pyproject.toml)

test: lint
	@command -v chromium >/dev/null || echo "There is no chromium on the PATH, so the browser test is skipped."
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx -q --fail-on-warning --fresh-env -c docs -d build/doctrees . build/site
	@cp build/site/README.html build/site/index.html
	@echo "Open build/site/index.html."

bench: $(VENV)/.installed-bench $(VENV)-peers/.installed
	OCDSL_PEER_PYTHON=$(abspath $(VENV)-peers/bin/python) $(BIN)/python benchmarks/run_all.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ocdsl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	@touch $@

# The peers pin their own versions of CasADi and NumPy, so they get an environment of their own.
$(VENV)-peers/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv $(VENV)-peers
	$(VENV)-peers/bin/python -m pip install -q --disable-pip-version-check -r $<
	@touch $@
