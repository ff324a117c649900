PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
EXTRAS := fastapi,uvicorn,console,httpx,httpx2,requests,metrics,postgres
INSTALL := -m pip install --quiet --disable-pip-version-check

.PHONY: demo serve test test-full test-oldest lint senders fuzz bench

demo: .venv/.demo
	@$(BIN)/python examples/demo.py

serve: .venv/.demo
	@$(BIN)/python examples/demo.py --serve $(PORT)

test: .venv/.test
	$(BIN)/pytest -m "not full" -n 2 --dist loadfile $(ARGS)

# Also the slow tests, and those that need nginx, PgBouncer, Chromium, Node or a Redis with TLS.
test-full: .venv/.test
	$(BIN)/pytest $(ARGS)

# `make test`, with each dependency at the lowest version that pyproject.toml admits.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python $(INSTALL) "pip>=25.1"
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python $(INSTALL) -c .venv-oldest/constraints.txt -e ".[$(EXTRAS)]" --group test
	.venv-oldest/bin/pytest -m "not full" $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

senders: .venv/.test
	$(BIN)/python -m tests.project.senders_table

fuzz: .venv/.fuzz
	$(BIN)/python -m tests.fuzz -max_total_time=60 $(ARGS)

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.created:
	$(PYTHON) -m venv .venv
	$(BIN)/python $(INSTALL) "pip>=25.1"
	@touch $@

.venv/.demo: pyproject.toml .venv/.created
	$(BIN)/python $(INSTALL) -e ".[fastapi,uvicorn]"
	@touch $@

.venv/.test .venv/.lint .venv/.fuzz .venv/.bench: .venv/.%: pyproject.toml .venv/.created
	$(BIN)/python $(INSTALL) -e ".[$(EXTRAS)]" --group $*
	@touch $@
