#!/bin/sh
# Writes the locks of the ROS wheels and of CMake. Needs uv.
set -eu
cd "$(dirname "$0")"

compile() {
    uv pip compile --quiet --generate-hashes --no-annotate --custom-compile-command "make lock" \
        --python-version 3.11 --python-platform x86_64-manylinux_2_28 "$@"
}

# Left out: what .venv has already, colcon's test plugins, an old name of lark, and the wheels' bootstrapper,
# which restarts every Python process to set a variable that env.sh sets.
set --
for name in numpy packaging pyyaml pytest iniconfig pluggy pygments \
    coverage pytest-cov pytest-repeat pytest-rerunfailures lark-parser ros-wheels-bootstrapper; do
    set -- "$@" --no-emit-package "$name"
done
compile "$@" --constraint ../../requirements.lock wheels.in -o wheels.lock
echo 'cmake<4' | compile - -o cmake.lock
