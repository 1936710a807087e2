PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# A file's tests stay on one worker, so that its scenes are rendered once.
WORKERS := -n 2 --dist loadfile

export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST

.PHONY: install build demo demo-offline test test-all test-compat test-oldest test-3.10 test-learned \
	test-learned-if-changed test-install test-arm64 lint format bench fuzz lock clean

install: $(INSTALLED)

# The lock is for Python 3.11 and later. Humble has 3.10, and its binaries need NumPy 1.
HUMBLE_LIMITS := 'numpy<2' 'opencv-contrib-python-headless<4.12'

ifeq ($(ROS_DISTRO),humble)
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable . $(HUMBLE_LIMITS)
	touch $@
else
$(INSTALLED): requirements.lock pyproject.toml
	scripts/make-venv.sh $(PYTHON) .venv
	scripts/install-into.sh .venv --require-hashes -r requirements.lock
	scripts/install-into.sh .venv --no-deps --editable .
	$(BIN)/python -m compileall -q src
	@echo "Compiling the image kernels, once."
	$(BIN)/python scripts/warm_up.py
	touch $@
endif

build: install
	@scripts/ros/build.sh

demo: install
	@if scripts/ros/build.sh; then . ./env.sh && $(BIN)/python scripts/demo/live.py out/demo; \
	else echo "The live demo needs ROS 2, so this is the offline one."; $(MAKE) -s demo-offline; fi

demo-offline: install
	@$(BIN)/python scripts/demo/offline.py out/demo-offline

test: install
	@scripts/ros/build.sh || { [ "$(CI)" != true ] && echo "The ROS tests will be skipped."; }
	[ -f build/failure ] || . ./env.sh; $(BIN)/pytest $(WORKERS) $(ARGS)

test-all: lint test test-oldest test-3.10 test-learned test-install test-arm64

# The Python of a Jetson on Humble. pyenv's own python3.10 runs only when that version is selected.
PYTHON_3_10 = $(shell for python in python3.10 "$$(pyenv root 2>/dev/null)"/versions/3.10*/bin/python; do \
	"$$python" -c '' 2>/dev/null && echo "$$python" && break; done)
WITHOUT_GTSAM := tests/core tests/capture tests/eval

# In one process each, so that every kernel is compiled once. Both have the oldest libraries, so what
# runs on Python 3.10 is not repeated.
test-compat:
	$(MAKE) test-3.10 WORKERS= ARGS="-q -m compat $(ARGS)"
	$(MAKE) test-oldest WORKERS= ARGS="-q -m compat $(if $(PYTHON_3_10),$(WITHOUT_GTSAM:%=--ignore %)) $(ARGS)"

test-oldest:
	scripts/test-in.sh $(PYTHON) .venv-oldest --ignore tests/ros $(WORKERS) $(ARGS)

test-3.10:
	@if [ -z "$(PYTHON_3_10)" ]; then echo "Python 3.10 is not installed, so its tests are skipped."; \
	else scripts/test-in.sh "$(PYTHON_3_10)" .venv-3.10 $(WITHOUT_GTSAM) $(WORKERS) $(ARGS); fi

# PyTorch is large, so it stays out of .venv and of the lock. A full run that passes records what it tested.
LEARNED := $(sort $(wildcard src/p365_gt/p365_gt/sfm/features/*.py tests/learned/*.py)) tests/learned/requirements.txt
LEARNED_CHECKSUM = cat $(LEARNED) | cksum

test-learned:
	scripts/make-venv.sh $(PYTHON) .venv-learned
	.venv-learned/bin/python -m pip install --quiet --editable '.[learned]' -r tests/learned/requirements.txt
	.venv-learned/bin/pytest tests/learned $(ARGS)
	$(if $(ARGS),,$(LEARNED_CHECKSUM) >tests/learned/passed.cksum)

test-learned-if-changed:
	@if $(LEARNED_CHECKSUM) | cmp -s - tests/learned/passed.cksum; \
	then echo "The learned models' code is as it was when its tests last passed."; else $(MAKE) test-learned; fi

test-install:
	scripts/test-install.sh $(PYTHON)

# Needs uv. A dry run of `make install` for a Jetson's glibc, with wheels only: by the lock, and as on Humble.
ARM64_DRY_RUN = $(or $(UV),uv) pip install --quiet --dry-run --target build/arm64 --only-binary :all: \
	--python-platform aarch64-manylinux_2_35

test-arm64:
	for version in 3.11 3.12 3.13; do \
		$(ARM64_DRY_RUN) --python-version $$version --require-hashes -r requirements.lock || exit; done
	$(ARM64_DRY_RUN) --python-version 3.10 -r pyproject.toml $(HUMBLE_LIMITS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff check --fix --select I .
	$(BIN)/ruff format .

# The tools that the benchmarks compare with. evo is GPL, so they stay out of .venv.
.venv-bench/installed: benchmarks/requirements.txt
	scripts/make-venv.sh $(PYTHON) .venv-bench
	.venv-bench/bin/python -m pip install --quiet -r $<
	touch $@

bench: install .venv-bench/installed
	@scripts/ros/build.sh || echo "The ROS benchmarks will be skipped."
	[ -f build/failure ] || . ./env.sh; $(BIN)/python -m benchmarks $(ARGS)

fuzz: install
	scripts/install-into.sh .venv -r tests/fuzz/requirements.txt
	PYTHONPATH=tests $(BIN)/python -m fuzz.run $(ARGS)

# Needs uv. The lock holds versions and hashes for every platform, and names no index.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --generate-hashes \
		--custom-compile-command "make lock" pyproject.toml -o requirements.lock
	uv pip compile --quiet --universal --python-version 3.10 --extra dev --generate-hashes \
		--resolution lowest-direct --custom-compile-command "make lock" pyproject.toml -o requirements-oldest.lock
	echo uv | uv pip compile --quiet --generate-hashes --no-annotate --custom-compile-command "make lock" - \
		-o .ci/requirements.lock
	scripts/ros/lock.sh

clean:
	rm -rf .venv .venv-* out build install log
