PYTHON ?= python3
DEV := .venv/bin
.PHONY: demo test lint docs notebooks bench coverage-study optimality-study crossing-study \
	seed-study reference clean

# $(call environment,folder,extra)
define environment
	$(PYTHON) -m venv $(1)
	$(1)/bin/python -m pip install --quiet --editable ".[$(2)]"
	touch $(1)/.ready
endef

.venv/.ready: pyproject.toml
	$(call environment,.venv,test)

.venv-demo/.ready: pyproject.toml
	$(call environment,.venv-demo,examples)

.venv-bench/.ready: pyproject.toml
	$(call environment,.venv-bench,bench)

demo: .venv-demo/.ready
	@.venv-demo/bin/python examples/iron_study.py

# Many tests start a process, and without bytecode each would compile the package anew.
test: .venv/.ready
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 \
		$(DEV)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy bksens

docs: .venv/.ready
	$(DEV)/python -m sphinx -W --keep-going -q docs build/docs

notebooks: .venv/.ready
	PATH="$(abspath $(DEV)):$$PATH" jupyter-execute --inplace notebooks/*.ipynb
	$(DEV)/python docs/figure.py

bench: .venv-bench/.ready
	.venv-bench/bin/python -m tests.benchmarks.speed
	.venv-bench/bin/python -m tests.benchmarks.streaming

coverage-study: .venv-bench/.ready
	.venv-bench/bin/python -m tests.benchmarks.coverage

optimality-study: .venv-bench/.ready
	.venv-bench/bin/python -m tests.benchmarks.optimality
	.venv-bench/bin/python -m tests.benchmarks.searched

crossing-study: .venv/.ready
	$(DEV)/python -m tests.crossing

seed-study: .venv/.ready
	$(DEV)/python -m pytest -q tests/released/seed_study.py

reference:
	Rscript tests/reference/reference.R
	Rscript tests/reference/outcomes.R
	Rscript tests/reference/levels.R

clean:
	rm -rf .venv .venv-demo .venv-bench build dist
