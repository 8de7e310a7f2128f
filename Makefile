# Each target makes the virtual environment it needs, under .venv/.
PYTHON ?= python3
ARGS ?=

.PHONY: demo test test-lowest lint docs bench check-wheel check-sdist check-git dist clean

demo: .venv/demo/installed
	.venv/demo/bin/python examples/reinsurance.py $(ARGS)

test: lint
	.venv/test/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

# On the oldest release of each dependency that setup.cfg allows.
test-lowest: .venv/lowest/installed
	.venv/lowest/bin/python -m pytest -n 2 $(ARGS)

lint: .venv/test/installed
	.venv/test/bin/ruff check .
	.venv/test/bin/ruff format --check .
	.venv/test/bin/mypy
	.venv/test/bin/lint-imports --no-cache

# Every warning fails the build, and a link to a missing page or heading is one.
docs: .venv/docs/installed
	.venv/docs/bin/sphinx-build --quiet --fresh-env --fail-on-warning \
		--conf-dir docs . build/site
	@echo "Open build/site/index.html"

bench: .venv/bench/installed
	.venv/bench/bin/python -m benchmarks $(ARGS)

# The wheel is built from the sdist, so a file missing from either shows in both.
dist: .venv/build/installed
	rm -rf dist
	.venv/build/bin/python -m build --quiet

check-wheel: dist
	$(call run_quickstart_from,"$(CURDIR)"/dist/*.whl)

check-sdist: dist
	$(call run_quickstart_from,"$(CURDIR)"/dist/*.tar.gz)

check-git:
	$(call run_quickstart_from,"git+file://$(CURDIR)")

clean:
	rm -rf .venv build dist

.venv/test/installed: EXTRA = [test]
.venv/docs/installed: EXTRA = [docs]
.venv/bench/installed: EXTRA = [bench]
.venv/%/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m $(INSTALL) --editable ".$(EXTRA)"
	touch $@

.venv/build/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m $(INSTALL) build
	touch $@

.venv/lowest/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(@D)
	sed -n '/^scip =/,/pyscipopt/d; /^docs =/,$$d; s/^ \+\(.*\)>=/\1==/p' setup.cfg > $(@D)/pins
	$(@D)/bin/python -m $(INSTALL) --requirement $(@D)/pins --editable . \
		cvxpy hypothesis pytest pytest-xdist xarray
	touch $@

INSTALL = pip install --quiet --disable-pip-version-check

# In a clean environment outside the checkout, with required dependencies only.
define run_quickstart_from
set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; \
$(PYTHON) -m venv "$$place/env"; cp examples/quickstart.py "$$place"; cd "$$place"; \
env/bin/python -m $(INSTALL) --no-compile $(1); \
env/bin/python -I quickstart.py
endef
