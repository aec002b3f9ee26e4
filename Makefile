# With pyenv, python3 is the version that .python-version names.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS) --editable
# Tests run in parallel processes, so each keeps to one thread unless it asks for more.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet
PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal
BUILD_INPUTS := setup.cfg setup.py constraints.txt $(wildcard toolchain/*.* torchriem/linalg/csrc/*.* torchriem/linalg/csrc/*/*)

KERNEL_TESTS := tests/linalg tests/nn/test_chain.py tests/optim/test_optimizers.py tests/stats/test_mean.py tests/stats/test_mean_start.py tests/manifolds/test_metrics.py
TARGETS ?= linux-x86_64 linux-aarch64 macos-arm64 windows-x64
TORCH_VERSIONS ?= 2.9.0 2.16.0

.PHONY: demo test test-integration test-flower test-slow test-torch test-aarch64 test-windows lint sanitize wheels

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

# The oldest and the newest torch, each in an environment of its own.
test-torch: $(TORCH_VERSIONS:%=test-torch-%)
test-torch-%:
	mkdir -p build && sed 's/^torch==.*/torch==$*/' constraints.txt > build/constraints-$*.txt
	$(MAKE) test test-integration VENV=build/torch-$* CONSTRAINTS=build/constraints-$*.txt

# These need Debian's qemu-user and libc6-arm64-cross, and its wine.
test-aarch64: build/drivers/linux-aarch64-baseline
	TORCHRIEM_TEST_DRIVER="qemu-aarch64 -L /usr/aarch64-linux-gnu $<" $(PYTEST) $(PARALLEL) $(KERNEL_TESTS) -k foreign

# Intel's OpenMP would ask for the processors' layout, which Wine cannot tell.
WINDOWS_SET ?= avx2
test-windows: build/drivers/windows-x64-$(WINDOWS_SET).exe
	WINEPREFIX=$(abspath build/wine) WINEDEBUG=-all KMP_AFFINITY=disabled \
	TORCHRIEM_TEST_DRIVER="env OMP_NUM_THREADS=3 wine $< $(OPENMP_DLL)" $(PYTEST) $(KERNEL_TESTS) -k foreign

build/drivers/linux-aarch64-%: tests/foreign/driver.cpp $(BUILD_INPUTS) | $(VENV)/zig-installed
	mkdir -p $(@D) && $(BIN)/python -m toolchain.zig linux-aarch64 $* $< $@

build/drivers/windows-x64-%.exe: tests/foreign/driver.cpp $(BUILD_INPUTS) | $(VENV)/zig-installed
	mkdir -p $(@D) && $(BIN)/python -m toolchain.zig windows-x64 $* $< $@

wheels: | $(BIN)/python
	rm -rf build/wheels
	for target in $(TARGETS); do \
		TORCHRIEM_TARGET=$$target $(BIN)/python -m pip wheel --no-deps --wheel-dir dist . || exit 1; \
	done

lint: $(VENV)/all-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Works on a copy, so that the instrumented kernels do not replace the usual ones.
# At -O3 they would take too long to build.
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/all-installed
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r torchriem toolchain tests setup.py setup.cfg pyproject.toml README.md LICENSE build/sanitize
	cd build/sanitize && rm -f torchriem/linalg/*.so && \
	TORCHRIEM_CXXFLAGS="-O1 $(SANITIZERS)" LDFLAGS="$(SANITIZERS)" $(abspath $(BIN))/python setup.py --quiet build_ext --inplace && \
	test -e torchriem/linalg/_kernel_baseline.abi3.so && \
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 $(abspath $(BIN))/python -m pytest --quiet --numprocesses 2 \
		$(KERNEL_TESTS) -k "avx or baseline"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) ".[plots]"
	touch $@

$(VENV)/all-installed: $(BUILD_INPUTS) | $(BIN)/python
	$(INSTALL) ".[plots,hdf5,eeg,excel,geotiff,onnx,privacy,flower,peers,dev]"
	touch $@ $(VENV)/core-installed

$(VENV)/zig-installed: toolchain/zig.py | $(VENV)/all-installed
	$(BIN)/python -m pip install --quiet "$$($(BIN)/python -c 'from toolchain import zig; print(zig.REQUIREMENT)')"
	touch $@
