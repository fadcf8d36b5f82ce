PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TORCH := .venv-torch
IAM := tests/iam/node_modules
export SHARED ?= ../shared

# Without cached bytecode, each of the many processes that import Airflow compiles it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install chaos test test-all test-kubernetes test-slow test-upgrade test-versions test-vm lint demo demo-ui benchmark benchmark-cluster benchmark-inputs benchmark-listing benchmark-pause benchmark-scale benchmark-transfer constraints

install: $(INSTALLED)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$$(grep '^uv==' constraints.txt)"

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraints constraints.txt \
		--editable '.[amazon,google,kubernetes]' --group dev
	@touch $@

# Three workers even on two cores, since most tests wait. ARGS="-n 0" runs them in turn.
test: install
	$(BIN)/python -m pytest -n 3 --dist loadgroup -m 'not heavy' $(ARGS)

# The IAM evaluator that some tests run. A lock file would record the registry's host.
$(IAM)/.installed: tests/iam/package.json
	cd tests/iam && npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts
	@touch $@

test-all: install $(IAM)/.installed
	$(BIN)/python -m pytest -n 4 --dist loadgroup $(ARGS)

# Three releases at a time, since each waits for a good part of its run.
test-versions: install
	$(BIN)/python -m pytest tests/versions -n 3 --dist loadgroup $(ARGS)

test-kubernetes: install
	$(BIN)/python -m pytest tests/kubernetes -n 2 $(ARGS)

test-upgrade: install
	$(BIN)/python -m pytest tests/upgrade $(ARGS)

test-vm: install
	$(BIN)/python -m pytest tests/vm -n auto $(ARGS)

# For the slow tests' jobs alone, so that .venv shows that the example DAGs parse without torch.
$(TORCH)/.installed: tests/slow/requirements.txt
	$(PYTHON) -m venv $(TORCH)
	@echo '*' > $(TORCH)/.gitignore
	$(TORCH)/bin/python -m pip install --quiet --requirement $<
	@touch $@

test-slow: install $(TORCH)/.installed
	$(BIN)/python -m pytest tests/slow $(ARGS)

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: install
	$(BIN)/python -m chaos $(ARGS)

demo demo-ui: install
	@$(BIN)/python -m demo $(if $(TRACE),--trace "$(TRACE)") $(if $(ZONES),--zones "$(ZONES)") \
		$(if $(TRACE_START),--trace-start "$(TRACE_START)") $(if $(filter demo-ui,$@),--ui)

benchmark: install
	@$(BIN)/python -m benchmarks.policies "$(SHARED)/benchmark" $(ARGS)

benchmark-cluster: install
	@$(BIN)/python -m benchmarks.cluster "$(SHARED)/benchmark" $(ARGS)

benchmark-inputs: install
	@$(BIN)/python -m benchmarks.inputs $(ARGS)

benchmark-listing: install
	@$(BIN)/python -m benchmarks.listing $(ARGS)

benchmark-pause: install
	@$(BIN)/python -m benchmarks.pause $(ARGS)

benchmark-scale: install
	@$(BIN)/python -m benchmarks.scale $(ARGS)

benchmark-transfer: install
	@$(BIN)/python -m benchmarks.transfer $(ARGS)

PIN := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-annotate \
	--custom-compile-command 'make constraints' pyproject.toml

# Keeps the pins that still fit. To move them all: make constraints ARGS=--upgrade
constraints: | $(BIN)/uv
	$(PIN) --all-extras --group dev --output-file constraints.txt $(ARGS)
	$(PIN) tests/packaging/airflow-2.11.in --output-file constraints-airflow-2.11.txt $(ARGS)
	$(PIN) tests/packaging/image.in --extra amazon --extra google \
		--output-file tests/packaging/image.txt $(ARGS)
