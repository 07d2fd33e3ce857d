# Each target sets up a virtual environment. To choose the torch build:
#   make demo TORCH=torch==2.13.0 TORCH_INDEX=https://download.pytorch.org/whl/cpu
PYTHON ?= python3
TORCH ?= torch==2.13.0
TORCH_INDEX ?=
OLDEST_TORCH := torch==2.7.1
VENV ?= .venv

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Another choice of torch has another name, and so is installed afresh.
TORCH_DONE := $(VENV)/.torch-$(firstword $(shell echo '$(TORCH) $(TORCH_INDEX)' | cksum))

.PHONY: demo test test-slow test-compile test-floor lint docs benchmarks package
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-images
	$(BIN)/torchsep demo

test: $(VENV)/.with-test $(VENV)/deepinverse
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m "not slow"

test-slow: $(VENV)/.with-test $(VENV)/deepinverse
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m slow

test-compile: $(VENV)/.with-test
	TORCHSEP_GENERATE_ALL=1 $(BIN)/python -m pytest tests/contract -k "compiles or exports"

# It gets an environment of its own, and so leaves the usual one as it is.
test-floor:
	$(MAKE) $(VENV)-floor/.with-test VENV=$(VENV)-floor TORCH=$(OLDEST_TORCH)
	$(VENV)-floor/bin/python -m pytest --numprocesses auto --maxprocesses 8 -k "not compile and not export"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.with-benchmarks $(VENV)/deepinverse
	$(BIN)/python -m benchmarks

package: $(VENV)/.with-images
	$(BIN)/python .ci/check_package.py

$(VENV)/.with-%: pyproject.toml $(TORCH_DONE)
	$(PIP) --editable '.[$*]'
	touch $@

# Kept apart, since its torchvision would replace the torch build, or break Lightning's import.
$(VENV)/deepinverse: | $(TORCH_DONE)
	$(PIP) --no-deps --target $@ deepinv==0.5.0 torchvision==0.28.0 einops natsort

$(TORCH_DONE):
	$(PYTHON) -m venv $(VENV)
	if rm $(VENV)/.torch-* 2>/dev/null; then $(BIN)/python -m pip uninstall --quiet --yes torch; fi
	$(PIP) '$(TORCH)' $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
	touch $@
