#!/bin/sh
# Usage: install-into.sh VENV PIP_ARGUMENTS... Installs with pip, or with the uv that $UV names, which is faster.
set -eu
python=$1/bin/python
shift
if [ -n "${UV:-}" ]; then
    exec "$UV" pip install --quiet --python "$python" "$@"
fi
exec "$python" -m pip install --quiet "$@"
