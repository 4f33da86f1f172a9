# Needs Python 3.11 or later, and nothing else. Everything is installed into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo install test ohif lint generate bench lock clean

demo: install
	@$(BIN)/pacspress demo $(ARGS)

install: $(VENV)/.installed
	@$(BIN)/pacspress compile

test: $(VENV)/.developing
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile $(ARGS)

# The viewer that tests/system/test_viewers.py drives. Needs npm.
OHIF = 3.13.2
ohif: $(VENV)/.developing
	cd $(VENV) && rm -rf ohif && mkdir ohif && npm pack --silent @ohif/app@$(OHIF)
	tar -xzf $(VENV)/ohif-app-$(OHIF).tgz -C $(VENV)/ohif --strip-components 2 --exclude '*.map' package/dist
	rm $(VENV)/ohif-app-$(OHIF).tgz

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tools.generate --check

# Rewrites what is generated from the code: openapi/ and the tables in docs/.
generate: $(VENV)/.developing
	$(BIN)/python -m tools.generate

bench: $(VENV)/.developing
	$(BIN)/python -m benchmarks $(ARGS)

# Pins the newest versions that pyproject.toml allows. Needs uv.
LOCK = uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate
lock:
	$(LOCK) --upgrade --output-file requirements.txt
	$(LOCK) --upgrade --extra dev --constraints requirements.txt --output-file requirements-dev.txt

clean:
	rm -rf $(VENV)

$(VENV)/.installed: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pacspress needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing pacspress into $(VENV); this takes a minute ..."
	@$(PYTHON) -m venv $(VENV)
	@$(PIP) --no-deps --requirement requirements.txt --editable .
	@touch $@

$(VENV)/.developing: $(VENV)/.installed requirements-dev.txt
	@echo "Installing the test tools ..."
	@$(PIP) --no-deps --requirement requirements-dev.txt
	@touch $@
