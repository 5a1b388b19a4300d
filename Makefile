PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

HEADERS := wfl_lightning/engines/native/cpp
GENERATORS := wfl_lightning/support/streams.cpp wfl_lightning/rounds/matrices.cpp wfl_lightning/engines/native/masks.cpp
KERNEL_TESTS := tests/engines/native
WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Werror
SANITIZERS := -g -fsanitize=address,undefined -fno-sanitize-recover=all
GRAPHS ?= 20
TEST_KERNEL := WFL_TEST_GRAPHS=$(GRAPHS) $(BIN)/pytest -q $(KERNEL_TESTS)/test_gradients.py

.PHONY: run test pytest lint docs test-gpu test-kernel test-sanitizers test-arm

# Flags for `wfl fit` go in ARGS, as in: make run ARGS="--config mnist"
run: $(VENV)/.installed
	$(BIN)/wfl fit $(ARGS)

test: $(VENV)/.installed-dev
	$(MAKE) --jobs 2 pytest lint docs

# Many tests start Python afresh. Compiled once, the package loads sooner even where Python may write no bytecode.
pytest: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q wfl_lightning
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -q

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(HEADERS)/*.h $(KERNEL_TESTS)/*.cpp $(GENERATORS)
	$(CXX) -std=c++17 -O2 $(WARNINGS) -I$(HEADERS) -c $(KERNEL_TESTS)/lint.cpp -o /dev/null
	for source in $(GENERATORS); do $(CXX) -std=c++17 -O2 $(WARNINGS) -c $$source -o /dev/null || exit 1; done

# The manual as a site, in build/site. A warning, such as a broken link, fails it.
docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	cp build/site/README.html build/site/index.html

# The pretend GPU's cases on a real CUDA or MPS device, and then the times of whole rounds there.
test-gpu: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.gpu $(ARGS)

# The native engine on more random networks than `make test` has time for.
test-kernel: $(VENV)/.installed-dev
	CXX="$(CXX)" $(TEST_KERNEL)

test-sanitizers: $(VENV)/.installed-dev
	WFL_TEST_COMPILER="$(CXX) -march=native -O1 $(SANITIZERS)" $(TEST_KERNEL)

test-arm: $(VENV)/.installed-dev
	WFL_TEST_COMPILER="aarch64-linux-gnu-g++ -static" WFL_TEST_EMULATOR=qemu-aarch64 $(TEST_KERNEL)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev,docs,sionna]"
	touch $@ $(VENV)/.installed
