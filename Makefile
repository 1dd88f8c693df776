PYTHON ?= python3
# For test-gpu. A TPU serves one process, so it needs WORKERS=0.
WORKERS ?= 4
INSTALL = .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test test-gpu test-lowest lint

# For example: make install EXTRAS=sciworld,cuda13. The other targets then use what it installed.
install: | .venv/bin/python
	$(INSTALL) '.$(if $(EXTRAS),[$(EXTRAS)])'
	touch .venv/installed-base

demo: .venv/installed-base
	.venv/bin/amc-jax demo --workdir runs/demo

# Many tests wait on a server or a child process, so three workers keep two cores busy.
test: .venv/installed-test
	.venv/bin/pytest --numprocesses 3 --dist worksteal

# On a host that has the packages and no network: make test-gpu PYTEST='python3 -m pytest'
test-gpu: $(if $(PYTEST),,.venv/installed-test)
	$(or $(PYTEST),.venv/bin/pytest) tests/accelerator --accelerator --numprocesses $(WORKERS)

test-lowest: .venv/bin/python
	.venv/bin/python -m pip install --quiet uv
	.venv/bin/uv venv --quiet --clear --python .venv/bin/python .venv/lowest
	.venv/bin/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable '.[test]'
	.venv/lowest/bin/pytest --numprocesses 3 --dist worksteal

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/installed-base: pyproject.toml constraints.txt | .venv/bin/python
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | .venv/bin/python
	$(INSTALL) '.[dev]'
	touch .venv/installed-base .venv/installed-test $@

.venv/installed-test: pyproject.toml constraints.txt | .venv/bin/python
	$(INSTALL) '.[test]'
	touch $@
