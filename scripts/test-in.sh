#!/bin/bash
# Usage: test-in.sh PYTHON FOLDER PYTEST_ARGUMENTS... Runs tests on the oldest libraries that we support.
set -euo pipefail
python=$1 venv=$2
shift 2

if ! cmp -s requirements-oldest.lock "$venv/installed.lock"; then
    "$python" -m venv --clear ${UV:+--without-pip} "$venv"
    scripts/install-into.sh "$venv" --require-hashes -r requirements-oldest.lock
    cp requirements-oldest.lock "$venv/installed.lock"
fi
scripts/install-into.sh "$venv" --no-deps --editable .
# Each version of numba keeps its own kernels, or they would take turns compiling.
NUMBA_CACHE_DIR=$PWD/$venv/kernels "$venv/bin/pytest" -o "cache_dir=$venv/pytest" "$@"
