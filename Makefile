# Each target makes the virtual environment that it needs. Set PYTHON to choose the interpreter.
PYTHON ?= python3
# What the tests run on: this checkout, or a wheel of it.
PACKAGE ?= .
SOURCES := pyproject.toml CMakeLists.txt $(wildcard requirements/*) \
	$(shell find src native -type f -not -name '*.pyc' -not -name '*.so')
KERNEL_TESTS := $(addprefix tests/,native projections auditing coding graph search codes neighbors streams) \
	tests/test_saving.py tests/test_claims.py

demo_NEEDS := ".[sklearn,sqlite]" pillow
test_NEEDS := "$(PACKAGE)[all]" -r requirements/test.txt
benchmarks_NEEDS := ".[all]" -r requirements/benchmarks.txt -r requirements/embeddings.txt
oldest_NEEDS := $(test_NEEDS) -r requirements/oldest.txt
fuzz_NEEDS := ".[hdf5]" atheris
FUZZ_SECONDS ?= 300
sanitize_NEEDS := $(test_NEEDS) -C cmake.define.LOWDIM_SANITIZE=ON -C install.strip=false

# Compiling every installed module takes minutes. Python compiles, and keeps, those that it imports.
INSTALL := pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmarks figures oldest sanitize fuzz wheel packages aarch64 macos windows
.PRECIOUS: .venv-%/installed

.venv-%/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m $(INSTALL) $($*_NEEDS)
	touch $@

demo: .venv-demo/installed
	.venv-demo/bin/python -m examples.samples demo
	cd demo && ../.venv-demo/bin/lowdim compare digits.csv
	cd demo && ../.venv-demo/bin/lowdim compress digits.csv codes.lowdim --recall 0.95 --force
	cd demo && ../.venv-demo/bin/lowdim quantize digits.csv digits.sqlite --recall 0.9 --force
	cd demo && ../.venv-demo/bin/lowdim reduce patches.npy small.npy --eps 0.2 --force

test: .venv-test/installed
	OMP_NUM_THREADS=2 OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -q -n 2

lint: .venv-test/installed
	.venv-test/bin/python -m $(INSTALL) -r requirements/lint.txt
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/clang-format --dry-run --Werror $(filter native/%,$(SOURCES))

benchmarks: .venv-benchmarks/installed
	.venv-benchmarks/bin/python -m benchmarks $(SUITES)

figures: .venv-benchmarks/installed
	.venv-benchmarks/bin/python -m tools.figures

oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -q

# Python itself is not built with the sanitizers, so GCC's run time is loaded ahead of it.
sanitize: .venv-sanitize/installed
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 .venv-sanitize/bin/python -m pytest -q --capture=sys $(KERNEL_TESTS)

fuzz: .venv-fuzz/installed
	.venv-fuzz/bin/python -m tools.fuzz build/fuzz $(KINDS) -max_total_time=$(FUZZ_SECONDS)

wheel:
	PYTHON=$(PYTHON) bash tools/packages.sh wheel

packages:
	PYTHON=$(PYTHON) bash tools/packages.sh wheel sdist git

aarch64:
	PYTHON=$(PYTHON) bash tools/aarch64.sh

macos:
	PYTHON=$(PYTHON) bash tools/macos.sh

windows:
	PYTHON=$(PYTHON) bash tools/windows.sh wheel test
