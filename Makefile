# Every target makes the environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
BENCH_PYTHON ?= python3.12

.PHONY: demo paper test test-slow lint typecheck notebooks api pictures bench-env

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

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .

typecheck: .venv/installed-dev
	.venv/bin/mypy

# Runs the notebooks and the code in the manual.
notebooks: .venv/installed-dev
	.venv/bin/pytest -q --numprocesses auto --maxprocesses 4 tests/examples

api: .venv/installed-dev
	.venv/bin/python docs/make_api.py > docs/api.md

pictures: .venv/installed-dev
	.venv/bin/python docs/make_pictures.py
	.venv/bin/otfpf demo --output docs/demo.png

# The peers need Python 3.12 or later, and have an environment of their own.
bench-env:
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[bench]'

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@
