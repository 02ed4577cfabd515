PYTHON ?= python3
VENV ?= .venv
# Any torch from 2.4 works. The tests ran on this one, and `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
# The oldest coffea that pyproject.toml allows, in an environment that takes all else from the first.
# It also has dask-awkward, which would hold the first one back on an older Dask.
OLDEST := $(VENV)/oldest
# The same with the newest coffea, for its task graphs.
NEWEST := $(VENV)/newest
FLOOR := $(shell sed -n 's/.*"coffea>=\(.*\)",/\1/p' pyproject.toml)
SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
# pip would do this on one core. Some libraries ship files for other versions of Python, which do not compile.
COMPILE = $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests?/' $(VENV)/lib || true

# The tests start many processes, which would each compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest test-newest lint

demo: $(VENV)/.installed
	$(BIN)/conrad demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -c 'import coffea; assert coffea.__version__.startswith("$(FLOOR)"), coffea.__version__'
	$(OLDEST)/bin/python -m pytest tests/events/test_graphs.py tests/execution/test_spreading.py \
		tests/processors --ignore tests/processors/test_monojet_page.py -k "not public_files"

test-newest: $(NEWEST)/.installed
	$(NEWEST)/bin/python -m pytest tests/processors/test_task_graph.py -k a_fileset

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile "$(TORCH)" --editable .
	$(COMPILE)
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	$(COMPILE)
	touch $@

$(OLDEST)/.installed: COFFEA := coffea==$(FLOOR)
$(NEWEST)/.installed: COFFEA := coffea
$(OLDEST)/.installed $(NEWEST)/.installed: $(VENV)/.installed-dev
	$(BIN)/python -m venv --clear --without-pip $(@D)
	$(BIN)/python $(SITE) > "$$($(@D)/bin/python $(SITE))/first.pth"
	$(@D)/bin/python -m pip install --quiet "$(COFFEA)" --editable ".[dask-awkward]"
	touch $@
