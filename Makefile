PYTHON ?= python3
BIN := .venv/bin
TORCH ?= torch==2.13.0
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# Python compiles the modules that it imports, which are a small part of those installed.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
PACKAGES := __import__("sysconfig").get_path("purelib")
# Between them, these run every kernel. Those that are left out read files, draw or start processes.
KERNEL_TESTS := $(addprefix tests/analytic/,control event network/radio quota) tests/ranslice_gym \
	$(addprefix tests/policies/,event periodic quota/test_slice_agent.py) \
	tests/policies/training/test_run_inputs.py::test_a_run_too_short_for_a_delay_limit_says_so \
	-k 'not (rendering or counter_exports or measured_load or (test_contracts and checkers) or import)'

.PHONY: train test test-slow test-bounds test-lowest test-ecosystem test-release test-references lint docs scenario-keys leaderboard setup speed

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

test: .venv/installed-dev
	$(PYTEST) $(ARGS)

test-slow: .venv/installed-dev
	$(PYTEST) -m 'slow and not release' $(ARGS)

test-release: .venv/installed-dev
	$(PYTEST) -m release $(ARGS)

test-references: .venv/installed-dev
	$(PYTEST) -m references $(ARGS)

# Less optimisation compiles sooner, and keeps every check.
test-bounds: .venv/installed-dev
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 $(BIN)/python -m pytest $(KERNEL_TESTS) $(ARGS)

test-lowest: build/lowest/installed
	build/lowest/bin/python -m pytest -W ignore::DeprecationWarning $(ARGS)

test-ecosystem: build/ecosystem/installed
	build/ecosystem/bin/python -m pytest -m ecosystem $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python -m mkdocs build --strict $(ARGS)

scenario-keys: .venv/installed
	$(BIN)/python docs/hooks/scenario_keys.py

leaderboard: .venv/installed
	$(BIN)/python docs/hooks/leaderboard.py

setup: .venv/installed

speed: .venv/installed-dev
	$(BIN)/python $(INSTALL) mobile-env
	$(BIN)/python -m benchmarks $(ARGS)

# Torch comes first and pinned, so that no other package chooses a build of it.
# The import compiles the largest libraries, which each worker would else do at the same time.
.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) '$(TORCH)'
	$(BIN)/python $(INSTALL) --editable .
	$(BIN)/python -c 'import policies, sb3_contrib, scipy.stats'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python $(INSTALL) --editable '.[dev]'
	touch $@ .venv/installed-docs

.venv/installed-docs: .venv/installed
	$(BIN)/python $(INSTALL) --editable '.[docs]'
	touch $@

build/lowest/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) tests/lowest_versions.py > $(@D)/versions.txt
	$(@D)/bin/python $(INSTALL) '$(TORCH)'
	$(@D)/bin/python $(INSTALL) '$(TORCH)' -r $(@D)/versions.txt --editable '.[test]'
	touch $@

# It sees the packages of .venv and adds its own, which `make test` must not find.
# d3rlpy pins a Gymnasium older than ours, though it runs on ours, so its needs are listed here.
build/ecosystem/installed: .venv/installed-dev Makefile
	$(BIN)/python -m venv $(@D)
	$(BIN)/python -c 'print("import site; site.addsitedir(%r)" % $(PACKAGES))' \
		> "$$($(@D)/bin/python -c 'print($(PACKAGES))')/shared.pth"
	$(@D)/bin/python $(INSTALL) '$(TORCH)' 'tianshou>=2' torchrl supersuit \
		click colorama dataclasses-json gym h5py scikit-learn structlog tqdm absl-py 'arch<8' 'pandas<3'
	$(@D)/bin/python $(INSTALL) --no-deps d3rlpy rliable
	touch $@
