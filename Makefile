# Each target makes the environment in .venv, with as much as it needs.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet

OLDEST := .venv/oldest-grpc

.PHONY: demo test test-quick test-oldest lint benchmark

demo: .venv/with-base
	$(BIN)/python examples/demo.py

test: .venv/with-test $(OLDEST)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The library's solvers alone: no servers, ranks or files.
test-quick: .venv/with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile \
		$(addprefix tests/kernels/,linear direct operators preconditioners optimize roots)

# Client and server on the oldest gRPC and protobuf that we allow.
test-oldest: .venv/with-test $(OLDEST)
	PYTHONPATH=$(abspath $(OLDEST)) $(BIN)/python -m pytest -q tests/proto \
		tests/client/remote/test_*client.py tests/server/test_security.py

lint: .venv/with-lint $(OLDEST)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	for release in tests/promises/*/protocol.binpb; do \
		$(BIN)/buf breaking proto --against $$release || exit; done
	$(BIN)/python proto/generate.py --check

benchmark: .venv/with-benchmark
	$(BIN)/python -m benchmarks $(NAMES)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

$(OLDEST): proto/oldest-grpc.txt | .venv/pyvenv.cfg
	rm -rf $@
	$(PIP) --no-deps --target $@ --requirement $<

.venv/with-base: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable .
	touch $@

.venv/with-%: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable ".[$*]"
	touch $@
