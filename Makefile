# make tfim-ablation SCALE=paper ARGS="seed=1"
PYTHON ?= python3
VENV ?= .venv
SCALE ?= desk
ARGS ?=

BIN := $(VENV)/bin
EXTRAS ?= dev,postgres
INSTALL ?= $(BIN)/python -m pip install
READY := $(VENV)/.installed
PRESETS := $(sort $(basename $(notdir $(wildcard conf/*.yaml))))
PAPER := tfim-train tfim-ablation tfim-robustness update-cost j1j2-train j1j2-ablation \
	j1j2-continuation exact-regression update-tracking tune-training

.NOTPARALLEL:
.PHONY: help install test quick lint report ui studies paper bench soak gpu-check varbench-table $(PRESETS)

help:
	@echo "Experiments (SCALE=smoke, desk or paper; ARGS=\"key=value ...\"):"
	@printf '  %s\n' $(PRESETS) "paper (the paper's experiments)"
	@echo "Results: report, ui, studies"
	@echo "Checks: test, quick, lint, bench, soak, gpu-check, varbench-table"

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("srlab needs Python 3.11 or newer; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	@echo "Installing the pinned environment into $(VENV). This takes a few minutes, once."
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --quiet --constraint constraints.txt --editable '.[$(EXTRAS)]'
	@touch $@

# make varbench ARGS=j1j2-6x6
PROBLEMS = $(filter j1j2-% heisenberg-% triangular-% hubbard-%,$(ARGS))
varbench: $(READY)
	$(BIN)/srlab run $@ scale=$(SCALE) "varbench.only=[$(PROBLEMS:%=%,)]" $(filter-out $(PROBLEMS),$(ARGS))

phase-diagram: $(READY)
	$(BIN)/srlab run -m --chain $@ scale=$(SCALE) system.j2=0,0.2,0.4,0.6,0.8,1 $(ARGS)

varbench-table: $(READY)
	$(BIN)/python -m benchmarks.solve $(ARGS)

$(filter-out varbench phase-diagram,$(PRESETS)): $(READY)
	$(BIN)/srlab run $@ scale=$(SCALE) $(ARGS)

paper: $(PAPER)
	@echo "Index: reports/index.html"

report ui studies: $(READY)
	$(BIN)/srlab $@ $(ARGS)

# These depend on what XLA fuses, so they are compiled as a user's code is.
OPTIMISED := tests/compute/test_elementary.py tests/compute/test_determinant.py tests/sampling/test_exchange.py
PARITY := tests/training/test_cores.py::test_the_chains_and_updates_are_netkets[linen]

test: $(READY)
	SRLAB_TEST_OPTIMISED=1 $(BIN)/pytest -q -p no:cacheprovider -m "not soak" "$(PARITY)" $(OPTIMISED) & optimised=$$!; \
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not soak" $(OPTIMISED:%=--ignore=%) \
		--deselect "$(PARITY)" $(ARGS); status=$$?; \
	wait $$optimised && exit $$status

quick: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not soak" $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint dockerfiles/*.Dockerfile

bench: $(READY)
	$(INSTALL) --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

soak: $(READY)
	$(BIN)/pytest -n 2 -m soak
	$(BIN)/python -m benchmarks.soak $(ARGS)

# It checks the environment that PYTHON already has. The pinned one has no GPU build of JAX.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(ARGS)
