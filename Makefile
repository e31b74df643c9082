PYTHON ?= python3
CORES ?= all
REPRODUCE = .venv/bin/missingdyn reproduce --cores $(CORES)
PYTEST = OPENBLAS_NUM_THREADS=1 .venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: all paper figures quick sweep robustness turbulence transfer archive report
.PHONY: test test-quick test-oldest lint hooks docs bench pin graph schema

all: paper
	$(REPRODUCE)

paper: .venv/installed
	$(REPRODUCE) figures claims
	@echo "The paper's figures are in results/figures, and the verdicts in results/claims.md."

figures robustness turbulence transfer archive: .venv/installed
	$(REPRODUCE) $@

# One figure, such as fig4_l96_forecast.
fig%: .venv/installed
	$(REPRODUCE) $@

quick: .venv/installed
	$(REPRODUCE) --preset quick --directory results/quick

sweep: .venv/installed
	$(REPRODUCE) --preset sweep

report: all
	$(REPRODUCE) --report results/report.html

test: .venv/installed-dev
	$(PYTEST) -m 'not install'

test-quick: .venv/installed-dev
	$(PYTEST) -m 'not slow and not install'

# The tests that lean on other libraries, with the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python .ci/lower_bounds.py > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt --editable '.[formats]' pytest pytest-xdist
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
		tests/test_api.py tests/test_reference.py tests/readers tests/scores tests/closure/test_kernels.py \
		tests/closure/test_estimator.py $(addprefix tests/model/test_,clock.py many_series.py model_file.py stored_models.py) \
		tests/search/test_search.py::test_a_script_without_a_guard_finds_the_same_model_on_two_cores

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/snakefmt --check Snakefile workflow
	.venv/bin/snakemake --lint

hooks: .venv/installed-dev
	.venv/bin/pre-commit install

# The examples run again only if they have changed; remove docs/gallery to run them all.
docs: .venv/installed-docs
	.venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . docs/_build
	@echo "Open docs/_build/index.html"

bench: .venv/installed-bench envs/peers.txt
	.venv/bin/pip install --quiet --no-deps --requirement envs/peers.txt
	.venv/bin/python -m benchmarks $(PARTS)

graph: .venv/installed
	.venv/bin/missingdyn reproduce --preset quick --directory results/quick --rulegraph | dot -Tsvg > docs/rulegraph.svg

schema: .venv/installed
	.venv/bin/python -m missingdyn.study.config > workflow/schemas/config.schema.json

# Rewrite the pins from the newest releases that pyproject.toml allows.
pin:
	$(PYTHON) -m venv --clear .venv
	.venv/bin/pip install --quiet --editable '.[dev,docs,bench]'
	.venv/bin/pip freeze --exclude-editable > envs/requirements.txt

.venv/installed: pyproject.toml envs/requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else "Python 3.11, 3.12 or 3.13 is needed: make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --constraint envs/requirements.txt --editable .
	.venv/bin/python -m compileall -q src  # as pip does for other installs; every job imports it
	touch $@

.venv/installed-%: .venv/installed
	.venv/bin/pip install --quiet --constraint envs/requirements.txt --editable '.[$*]'
	touch $@
