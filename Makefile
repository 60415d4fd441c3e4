# Every target makes the environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
NEWEST_PYTHON ?= $(shell .ci/newest-python)
BENCH_PYTHON ?= $(NEWEST_PYTHON)

# The tests run in several processes, whose BLAS threads would only wait for each other.
test test-slow test-newest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo paper test test-slow test-newest examples lint typecheck notebooks docs pictures bench-batches bench-env sqmc-env

demo: .venv/installed
	mkdir -p output
	.venv/bin/otfpf demo --output output/demo.png

paper: .venv/installed
	.venv/bin/otfpf paper --output output/paper

test: .venv/installed-dev
	.venv/bin/pytest -q --numprocesses auto --maxprocesses 8 --dist loadfile -m "not slow"

# The tests that take longest to compile.
test-slow: .venv/installed-dev
	.venv/bin/pytest -q --numprocesses auto --maxprocesses 8 -m slow

# The newest JAX needs Python 3.12 or later. It gets the tests that depend most on JAX's version.
test-newest: .venv-newest/installed
	.venv-newest/bin/pytest -q --numprocesses auto --maxprocesses 8 --dist loadfile -m "not slow" \
		tests/fitting tests/batches tests/methods/test_sharing.py tests/jax_internals tests/integration \
		tests/simulators tests/methods/test_middling.py

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .

typecheck: .venv/installed-dev
	.venv/bin/mypy

# Runs the examples in the docstrings.
examples: .venv/installed-dev
	.venv/bin/pytest -q --numprocesses auto --maxprocesses 4 tests/examples/test_docstrings.py

# Runs the notebooks and the code in the manual.
notebooks: .venv/installed-dev
	.venv/bin/pytest -q --numprocesses auto --maxprocesses 4 tests/examples/test_manual.py

# Builds the manual as a site in output/site. Any warning, such as a broken link, is an error.
docs: .venv/installed-dev
	PATH="$(CURDIR)/.venv/bin:$$PATH" mkdocs build --strict

pictures: .venv/installed-dev
	.venv/bin/python docs/make_pictures.py
	.venv/bin/otfpf demo --output docs/pictures/demo.png

# Runs the batch benchmarks on whatever devices JAX finds, and checks them against the CPU.
bench-batches: .venv/installed
	.venv/bin/python benchmarks/batches.py

# The peers need Python 3.12 or later, and have an environment of their own.
bench-env:
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[bench]'

# The package `particles` needs NumPy 1, which JAX no longer takes.
sqmc-env:
	$(PYTHON) -m venv .venv-sqmc
	.venv-sqmc/bin/python -m pip install --quiet particles

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@

.venv-newest/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --editable '.[test]' jax
	touch $@
