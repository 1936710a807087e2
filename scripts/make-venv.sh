#!/bin/sh
# Usage: make-venv.sh PYTHON FOLDER. Makes a virtual environment with pip, unless it exists.
# Debian and Ubuntu ship Python without pip or ensurepip; there, pip comes from their own package.
set -eu
python=$1
venv=$2

fail() {
    echo "error: $1" >&2
    exit 2
}

"$venv/bin/python" -m pip --version >/dev/null 2>&1 && exit 0
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "$python is not Python 3.11 or newer. Name one that is: make PYTHON=python3.12"
"$python" -m venv "$venv" >/dev/null 2>&1 && "$venv/bin/python" -m pip --version >/dev/null 2>&1 && exit 0

advice="Python has no pip here. Run: sudo apt-get install python3-venv"
"$python" -m venv --without-pip "$venv" || fail "$advice"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
(
    # Package lists of our own, so that this needs no root and changes nothing on the system.
    cd "$scratch" && mkdir -p lists/partial cache/archives/partial &&
        apt="apt-get -qq -o Dir::State::Lists=$scratch/lists -o Dir::Cache=$scratch/cache" &&
        $apt update && $apt download python3-pip-whl && dpkg-deb -x python3-pip-whl*.deb .
) >/dev/null 2>&1 || fail "$advice"
wheel=$(ls "$scratch"/usr/share/python-wheels/pip-*.whl)
"$venv/bin/python" "$wheel/pip" install --quiet --no-index "$wheel"
