PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# Tests run in parallel processes, so each keeps to one thread unless it asks for more.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet
PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
BUILD_INPUTS := setup.cfg setup.py constraints.txt $(wildcard torchriem/linalg/csrc/*.* torchriem/linalg/csrc/*/*)

.PHONY: demo test test-integration test-flower test-slow lint sanitize

demo: $(VENV)/core-installed
	$(BIN)/torchriem demo

test: $(VENV)/all-installed
	$(PYTEST) $(PARALLEL) -m "not (integration or flower or slow)"

test-integration: $(VENV)/all-installed
	$(PYTEST) $(PARALLEL) -m "integration and not slow"

test-flower: $(VENV)/all-installed
	$(PYTEST) -m "flower and not slow" tests/federated

test-slow: $(VENV)/all-installed
	$(PYTEST) -m slow

lint: $(VENV)/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Works on a copy, so that the instrumented kernels do not replace the usual ones.
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/all-installed
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r torchriem tests setup.py setup.cfg pyproject.toml README.md LICENSE build/sanitize
	cd build/sanitize && rm -f torchriem/linalg/*.so && \
	CXXFLAGS="$(SANITIZERS)" CFLAGS="$(SANITIZERS)" $(abspath $(BIN))/python setup.py --quiet build_ext --inplace && \
	test -e torchriem/linalg/_kernel_baseline.abi3.so && \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 $(abspath $(BIN))/python -m pytest --quiet --numprocesses 2 \
		tests/linalg/test_eigh.py tests/linalg/test_primitives.py tests/optim/test_optimizers.py \
		tests/stats/test_mean.py tests/manifolds/test_metrics.py -k "avx or baseline"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) ".[plots]"
	touch $@

$(VENV)/all-installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) ".[plots,hdf5,eeg,excel,geotiff,privacy,flower,peers,dev]"
	touch $@ $(VENV)/core-installed
