#!/bin/bash
# Runs a command in the workspace.
set -e
# shellcheck source=env.sh
. /opt/p365/env.sh
exec "$@"
