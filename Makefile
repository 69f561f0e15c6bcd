PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Modules are byte-compiled as they are first imported, not all by pip, which halves an install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-versions test-oldest test-newest lint docs benchmarks reproduce

demo: $(VENV)/has-core
	$(BIN)/python -c "$$DEMO"

# The solver is compiled once, instead of once in each test process.
test: $(VENV)/has-test
	$(BIN)/python -m vdastat.precompile
	$(BIN)/python -m pytest -n auto --maxprocesses 4

# The same tests on the oldest and the newest versions that pyproject.toml allows. uv finds or
# fetches each Python; the line for pyenv lets it see all of pyenv's.
test-versions: test-oldest test-newest

test-oldest test-newest: export PYENV_VERSION = $(shell pyenv versions --bare 2>/dev/null | sort -rV | paste -sd:)
test-oldest: WHICH_PYTHON = 3.11
test-oldest: RESOLUTION = lowest-direct --no-deps
test-oldest: ALSO = "pyarrow<18"  # Later ones need NumPy 2, and do not say so.
test-newest: WHICH_PYTHON = 3
test-newest: RESOLUTION = highest
test-oldest test-newest: test-%: $(VENV)/has-uv
	$(BIN)/uv venv --clear --python $(WHICH_PYTHON) build/$*
	$(BIN)/uv pip compile --python build/$* --resolution $(RESOLUTION) --no-annotate \
		--extra sklearn --extra anndata --extra dask pyproject.toml > build/$*/versions.txt
	cat build/$*/versions.txt
	$(BIN)/uv pip install -q --python build/$* -c build/$*/versions.txt -e ".[test]" $(ALSO)
	build/$*/bin/python -m vdastat.precompile
	build/$*/bin/python -m pytest -n auto --maxprocesses 4

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -W --keep-going -q -d build/doctrees docs site
	@echo "Open site/index.html"

benchmarks: $(VENV)/has-sklearn
	status=0; for name in accuracy plain_call panels beyond guards coverage tiny_classes comparison tables raw_tables layers evidence decisions studies false_positives speed tall scale; do \
		$(BIN)/python benchmarks/$$name.py || status=1; \
	done; exit $$status

reproduce: $(VENV)/has-core
	$(BIN)/python benchmarks/reproduce.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-uv: | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check uv
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile --disable-pip-version-check -e ".$(if $(filter core,$*),,[$*])"
	touch $@

define DEMO
from vdastat import vda, datasets
fit = vda("tumor ~ .", datasets.load("khan"), n_terms=10)
print(fit.summary())
test = datasets.load("khan_test")
print(f"\n{(fit.predict(test) != test['tumor']).sum()} of {len(test)} test tumours misclassified")
endef
export DEMO
