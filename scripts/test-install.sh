#!/bin/bash
# Usage: test-install.sh PYTHON. Installs the committed HEAD outside the checkout, as a user would:
# from a wheel, and from a git URL. Each must then run the main job.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$root/scripts/make-venv.sh" "$1" "$scratch/venv"
cd "$scratch"
export PATH=$scratch/venv/bin:$PATH NUMBA_CACHE_DIR=$scratch/kernels
unset PYTHONPATH

main_job() {
    rm -rf gt score
    p365 --help >/dev/null
    p365 gt walk/recording.mp4 --camera walk/camera.yaml --boards walk/boards.yaml -o gt >/dev/null
    p365 eval walk/truth.txt gt --align se3 --json -o score | python -c '
import json, sys
score = json.load(sys.stdin)
print(sys.argv[1], score["pairs"], "poses,", round(1000 * score["ate_rmse"], 3), "mm")
sys.exit(score["pairs"] != 30 or not score["ate_rmse"] < 0.0005)' "$1:"
    test -s gt/report.html -a -s score/report.html
}

git clone --quiet "$root" source
pip wheel --quiet --no-deps --wheel-dir dist ./source
"$root/scripts/install-into.sh" venv dist/p365-*.whl
rm -rf source
p365 simulate -o walk --camera pinhole --size 1280x720 --duration 1 --fps 30 >/dev/null
main_job wheel

pip uninstall --quiet --yes p365
pip install --quiet "git+file://$root"
main_job "git URL"
