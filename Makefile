PYTHON ?= python3
FUZZ ?= 2700

.PHONY: demo test test-slow test-cuda test-oldest fuzz lint bench

demo: .venv-demo/ready
	.venv-demo/bin/gpubsm demo

test: .venv-test/ready
	.venv-test/bin/pytest -n auto --dist worksteal -m 'not slow' $(ARGS)

test-slow: .venv-test/ready
	.venv-test/bin/pytest -n auto --dist worksteal -m slow $(ARGS)

test-cuda: .venv-test/ready
	.venv-test/bin/pytest -n auto --dist worksteal -m 'cuda_sim or nvrtc or gpu' $(ARGS)

# The manual's examples and the code that leans on libraries, at the lowest versions that we allow.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -m 'not cuda_sim' tests/test_docs.py tests/test_selector.py \
		tests/io/test_layers.py $(ARGS)

# FUZZ instances for each of 18 objectives on each backend, and a tenth of that on the simulator.
fuzz: .venv-test/ready
	GPUBSM_FUZZ=$(FUZZ) .venv-test/bin/pytest -n auto --dist worksteal tests/properties \
		tests/constraints/test_properties.py tests/covers $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

bench: .venv-bench/ready
	.venv-bench/bin/pytest bench -q --benchmark-quiet --disable-warnings --timeout 3600 $(ARGS)

.venv-demo/ready: TARGET = .
.venv-test/ready: TARGET = .[test]
.venv-bench/ready: TARGET = .[bench]

.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/lowest.txt \
		--editable '.[geo,plot,sklearn,tables]' imbalanced-learn pytest pytest-timeout
	touch $@

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable '$(TARGET)'
	touch $@
