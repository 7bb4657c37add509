# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
PACKAGES ?= -r requirements/dev.txt
TESTS ?=
FUZZ ?= -max_total_time=60
# The path of a uv, which fills environments much sooner than pip.
UV ?=
DEMO_PACKAGES = -e ".[requests,httpx,sdk]"
BIN = $(VENV)/bin

.PHONY: demo test lint e2e install-test sdk-test setup-test bench bench-report hostile soak fuzz

demo: .venv-demo/ready
	@.venv-demo/bin/python examples/demo.py

test: $(VENV)/ready
	$(BIN)/pytest -q -rfEs -n auto --maxprocesses 8 $(TESTS)

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

e2e: $(VENV)/ready
	$(BIN)/pytest -q -s tests/e2e/test_jaeger.py

install-test: $(VENV)/ready
	$(BIN)/pytest -q -n auto --maxprocesses 4 tests/e2e/test_install.py tests/e2e/test_anywhere.py

sdk-test: .venv-sdks/ready
	.venv-sdks/bin/pytest -q -rfEs tests/sdks

setup-test: $(VENV)/ready .venv-setups/ready
	$(BIN)/pytest -q -rfEs tests/setups

bench: $(VENV)/ready .venv-logfire/ready
	$(BIN)/python -m benchmarks.bytecodes
	$(BIN)/python -m benchmarks.overhead
	.venv-logfire/bin/python -m benchmarks.alternative
	$(BIN)/python -m compileall -q otel_errenvelope
	$(BIN)/python -m benchmarks.startup
	$(BIN)/python -m benchmarks.decoding

bench-report: $(VENV)/ready
	$(BIN)/python -m benchmarks.report

hostile: $(VENV)/ready
	$(BIN)/python -m benchmarks.hostile

soak: $(VENV)/ready
	$(BIN)/python -m benchmarks.soak

fuzz: $(VENV)/ready
	$(BIN)/pip install -q --only-binary atheris atheris
	mkdir -p .cache
	$(BIN)/python -m tests.fuzz $(FUZZ) -verbosity=0 -artifact_prefix=.cache/

# $(call environment,FOLDER,PACKAGES)
ifdef UV
define environment
	$(UV) venv -q --seed --allow-existing --python $(PYTHON) $(1)
	$(UV) pip install -q --python $(1) $(2)
endef
else
# An old pip can fail to find a matching set of OpenTelemetry's packages.
define environment
	$(PYTHON) -m venv $(1)
	$(1)/bin/pip install -q --upgrade pip
	$(1)/bin/pip install -q $(2)
endef
endif

$(VENV)/ready: pyproject.toml $(wildcard requirements/*.txt)
	$(call environment,$(VENV),$(PACKAGES))
	touch $@

.venv-sdks/ready: pyproject.toml $(wildcard requirements/*.txt)
	$(call environment,.venv-sdks,-r requirements/sdks.txt)
	touch $@

.venv-setups/ready: pyproject.toml $(wildcard requirements/*.txt)
	$(call environment,.venv-setups,-r requirements/setups.txt)
	touch $@

# logfire caps the versions of OpenTelemetry, so it is kept apart.
.venv-logfire/ready:
	$(call environment,.venv-logfire,"logfire[httpx]" httpx)
	touch $@

.venv-demo/ready: pyproject.toml
	$(call environment,.venv-demo,$(DEMO_PACKAGES))
	touch $@
