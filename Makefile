PYTHON ?= python3
BIN := .venv/bin
TORCH ?= torch==2.13.0
KERNEL_TESTS := tests/analytic tests/ranslice_gym
PACKAGES := __import__("sysconfig").get_path("purelib")

.PHONY: train test test-slow test-bounds test-lowest test-ecosystem test-references lint docs scenario-keys leaderboard setup speed

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'slow and not release' $(ARGS)

test-release: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m release $(ARGS)

test-references: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m references $(ARGS)

test-bounds: .venv/installed-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -n 2 --dist worksteal $(KERNEL_TESTS) $(ARGS)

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
	$(BIN)/python -m pip install --quiet mobile-env
	$(BIN)/python -m benchmarks $(ARGS)

# Torch comes first and pinned, so that no other package chooses a build of it.
.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet '$(TORCH)'
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed-docs

.venv/installed-docs: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

build/lowest/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) tests/lowest_versions.py > $(@D)/versions.txt
	$(@D)/bin/python -m pip install --quiet '$(TORCH)'
	$(@D)/bin/python -m pip install --quiet '$(TORCH)' -r $(@D)/versions.txt --editable '.[test]'
	touch $@

# It sees the packages of .venv and adds its own, which `make test` must not find.
# d3rlpy pins a Gymnasium older than ours, though it runs on ours, so its needs are listed here.
build/ecosystem/installed: .venv/installed-dev Makefile
	$(BIN)/python -m venv $(@D)
	$(BIN)/python -c 'print("import site; site.addsitedir(%r)" % $(PACKAGES))' \
		> "$$($(@D)/bin/python -c 'print($(PACKAGES))')/shared.pth"
	$(@D)/bin/python -m pip install --quiet '$(TORCH)' 'tianshou>=2' torchrl \
		click colorama dataclasses-json gym h5py scikit-learn structlog tqdm absl-py 'arch<8' 'pandas<3'
	$(@D)/bin/python -m pip install --quiet --no-deps d3rlpy rliable
	touch $@
