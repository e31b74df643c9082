PYTHON ?= python3
CORES ?= all
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: all quick sweep report test lint bench pin graph

all: .venv/installed
	.venv/bin/snakemake --cores $(CORES) --rerun-incomplete

quick: .venv/installed
	.venv/bin/missingdyn reproduce --preset quick --directory results/quick --cores $(CORES)

sweep: .venv/installed
	.venv/bin/missingdyn reproduce --preset sweep --cores $(CORES)

report: all
	.venv/bin/snakemake --report results/report.html

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest --numprocesses auto --dist loadfile

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow
	.venv/bin/snakemake --lint

bench: .venv/installed-bench
	.venv/bin/python -m benchmarks $(PARTS)

graph: .venv/installed
	.venv/bin/missingdyn reproduce --preset quick --directory results/quick --rulegraph | dot -Tsvg > docs/rulegraph.svg

# Rewrite the pins from the newest releases that pyproject.toml allows.
pin:
	$(PYTHON) -m venv --clear .venv
	.venv/bin/pip install --quiet --editable '.[dev,bench]'
	.venv/bin/pip freeze --exclude-editable > envs/requirements.txt

.venv/installed: pyproject.toml envs/requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --constraint envs/requirements.txt --editable .
	touch $@

.venv/installed-%: .venv/installed
	.venv/bin/pip install --quiet --constraint envs/requirements.txt --editable '.[$*]'
	touch $@
