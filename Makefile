PYTHON ?= python3

.PHONY: demo test lint bench

demo: .venv-demo/ready
	.venv-demo/bin/gpubsm demo

test: .venv-test/ready
	.venv-test/bin/pytest -n auto $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/ready
	.venv-bench/bin/pytest bench -q --benchmark-quiet --disable-warnings $(ARGS)

.venv-demo/ready: TARGET = .
.venv-test/ready: TARGET = .[test]
.venv-bench/ready: TARGET = .[bench]

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable '$(TARGET)'
	touch $@
