# Each target sets up what it needs in $(VENV). For another Python:
#     make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
INSTALL = "$(BIN)/python" -m pip install --quiet $(PINS)

.PHONY: example test test-slow test-thorough test-lowest lint docs figure dist clean

example: $(VENV)/.base output/example.py
	cd output && "$(BIN)/python" example.py
	@echo "The script, its archive and its figure are in output/."

# Two small fits first, side by side, or every worker would compile both samplers for itself.
COMPILE = "$(BIN)/python" -W ignore -c "import fdmix; data = fdmix.simulate(20, seed=1); \
	data['g'] = data['subject'] % 5; \
	fit = fdmix.fit(data, groups=$(1), draws=10, tune=100, chains=1, progress=False); \
	fit.predict(data.assign(g=data['g'] + 5))"
test: MARKS = not slow and not thorough
test-slow: MARKS = slow and not thorough
test-thorough: MARKS = thorough
test test-slow test-thorough: $(VENV)/.test
	$(call COMPILE,None) & $(call COMPILE,'g') && wait $$!
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest -n 2 --dist worksteal \
		-m "$(MARKS)" $(ARGS)

# The oldest versions that setup.cfg allows have wheels for Python 3.11.
test-lowest:
	mkdir -p build
	sed -nE 's/^ +([A-Za-z0-9-]+)(\[.*\])?>=/\1==/p' setup.cfg > build/lowest.txt
	$(MAKE) test test-slow VENV=.venv-lowest PINS="--constraint build/lowest.txt"

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: $(VENV)/.docs
	"$(BIN)/python" -m sphinx --fail-on-warning --fresh-env docs docs/_build/html

figure: $(VENV)/.base
	"$(BIN)/python" docs/overview.py

dist: $(VENV)/.dev
	rm -rf dist
	"$(BIN)/python" -m build --quiet

clean:
	rm -rf .venv .venv-lowest build dist docs/_build docs/tutorials output *.egg-info

output/example.py: README.md
	mkdir -p output
	awk '/^```/ { inside = /python/; next } inside' README.md > $@

$(VENV)/.base: setup.cfg
	"$(PYTHON)" -c "import sys; sys.exit(sys.version_info < (3, 11) and \
		'fdmix needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12')"
	"$(PYTHON)" -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable ".[$*]"
	touch $@
