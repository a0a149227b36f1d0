BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Any backend but Jupyter's own would leave the notebooks without pictures.
unexport MPLBACKEND
# These would take `make test` past five minutes.
USAGE := tests/scripts tests/any_script tests/inputs tests/test_named_parameters.py \
	tests/test_command.py tests/test_manual.py tests/test_demos.py

.PHONY: help setup demo test test-usage test-ranks test-properties test-slow lint docs notebooks benchmark \
	race tune reproduce samples dist test-dist test-conda test-image

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1\t\2/p' Makefile | expand -t 17

.venv/.has-%: pyproject.toml
	.ci/setup $*
	@touch $@

.SECONDARY:

setup: .venv/.has-test ## make .venv, with sgfem and mpiexec in .venv/bin

demo: setup ## solve the paper's L-shape experiment into results/demo
	$(BIN)/sgfem run l-shape --output results/demo --overwrite

test: setup ## the methods, meshes and results, on 1, 2 and 3 ranks
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --ignore tests/test_ranks.py \
		$(addprefix --ignore ,$(USAGE))
	$(BIN)/python -m pytest tests/test_ranks.py

test-usage: setup ## users' scripts and inputs, the command, the manual and the demos
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(USAGE)

test-ranks: setup ## one case of each parallel test, on 2 ranks
	$(BIN)/python -m pytest -m each_on_ranks tests/test_ranks.py

test-properties: setup ## the property tests with all their seeds
	$(BIN)/python -m pytest --numprocesses 2 -m properties

test-slow: .venv/.has-dev ## the long tests
	$(BIN)/python -m pytest -m slow

lint: .venv/.has-dev ## ruff, mypy and the layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.has-docs ## the manual, into build/docs
	$(BIN)/python -m sphinx -W --keep-going -q docs build/docs

notebooks: .venv/.has-notebooks ## execute the demos and write their notebooks
	$(BIN)/jupytext --quiet --to ipynb demos/*.py
	$(BIN)/jupyter nbconvert --inplace --execute --ExecutePreprocessor.record_timing=False demos/*.ipynb
	$(BIN)/jupyter nbconvert --inplace --coalesce-streams demos/*.ipynb

benchmark: .venv/.has-benchmarks ## speed, memory and the race for a mean
	$(BIN)/python -m benchmarks.speed

race: .venv/.has-benchmarks ## mean and deviation against Sobol points and Dakota
	$(BIN)/python -m benchmarks.race.large --publish
	$(BIN)/python -m benchmarks.race --publish

tune: setup ## time to a true error, for each choice of default settings
	$(BIN)/python -m benchmarks.defaults

reproduce: setup ## the paper's experiments, into docs/reproduction.md
	$(BIN)/python -m benchmarks.reproduce

samples: setup ## the printed output that the manual shows
	$(BIN)/python -m benchmarks.samples

dist: .venv/.has-dev ## the wheel and the sdist
	rm -rf dist
	$(BIN)/python -m build

test-dist: dist ## install the wheel and the git URL in new environments, and run them
	.ci/test-dist

test-conda: ## the tests on conda-forge's DOLFINx 0.9 and 0.10; needs micromamba, mamba or conda
	.ci/test-conda 0.9
	.ci/test-conda 0.10

test-image: ## build the image on Debian 13 and test inside it; needs root, mmdebstrap and buildah
	docker/test-image
