# Every target first creates the environment it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PETSC ?= .petsc
CONDA ?= micromamba
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test test-data test-petsc lint docs bench bench-petsc figures asv-quick install

demo: $(VENV)/.runtime
	@echo "The first run compiles its kernels, for about 10 s."
	$(BIN)/bignpm reduce heat3d -r 4

# Two workers with threaded BLAS would fight for the cores.
test: $(VENV)/.develop
	OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python -m pytest -n 2 $(ARGS)

# The tests that `make test` skips unless BIGNPM_DATA names the folder of public data.
test-data:
	@test -d "$(BIGNPM_DATA)" || { echo "Set BIGNPM_DATA to the folder of public data."; exit 1; }
	$(MAKE) test ARGS="-m public_data $(ARGS)"

# PETSc comes with an MPI of its own. Open MPI yields its core when there are more ranks than cores.
WITH_PETSC := PATH="$(abspath $(PETSC))/bin:$$PATH" OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,sm \
	PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

test-petsc: $(PETSC)/.develop
	$(WITH_PETSC) python -c 'import petsc4py, mpi4py'
	$(WITH_PETSC) python -m pytest tests/_petsc tests/_parallel -k petsc $(ARGS)

lint: $(VENV)/.develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch each time, as Sphinx does not repeat the warnings of a page that it has cached.
docs: $(VENV)/.docs
	rm -rf docs/_build
	OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build -M html docs docs/_build --fail-on-warning --quiet $(ARGS)
	@echo "The manual is in docs/_build/html/index.html"

bench: $(VENV)/.develop
	$(BIN)/python -m benchmarks.reports.field $(ARGS)

bench-petsc: $(PETSC)/.develop
	$(WITH_PETSC) python -m benchmarks.reports.ranks $(ARGS)

figures: docs
	$(BIN)/python docs/paper_figures.py
	$(BIN)/python docs/images/draw.py

asv-quick: $(VENV)/.develop
	test -f ~/.asv-machine.json || $(BIN)/asv machine --yes
	$(BIN)/asv check --python=same
	$(BIN)/asv run --python=same --quick --dry-run --show-stderr --bench '^small\.'

install: $(VENV)/.develop

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bignpm needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# Byte-compiling every module of every dependency would be half of the installation's time.
$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[docs]'
	touch $@ $(VENV)/.runtime

$(VENV)/.develop: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
	touch $@ $(VENV)/.runtime $(VENV)/.docs

$(PETSC)/bin/python:
	$(CONDA) create --quiet --yes --prefix $(abspath $(PETSC)) --override-channels -c conda-forge \
		python=3.11 pip petsc4py slepc4py mpi4py openmpi 'petsc=*=real*' 'libblas=*=*openblas'

$(PETSC)/.develop: pyproject.toml | $(PETSC)/bin/python
	$(PETSC)/bin/python -m pip install --quiet --disable-pip-version-check --editable . pytest hypothesis
	touch $@
