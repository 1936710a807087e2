#!/bin/bash
# Usage: record-contract.sh CHECKOUT [PYTEST_ARGUMENTS...]. Rewrites tests/contract/release from a release.
# CHECKOUT is a clone of that release in which `make build` has been run. The tests of this tree describe it.
# Afterwards, raise this tree's version and set RELEASE_COMMIT in benchmarks/harness/release.py.
set -euo pipefail
release=$(cd "$1" && pwd)
shift
cd "$(dirname "$0")/.."
# shellcheck source=env.sh
. "$release/env.sh"
P365_RECORD_CONTRACT=1 "$release/.venv/bin/pytest" tests/contract "$@"
