"""The other tools, which live in an environment of their own."""

import os
from pathlib import Path

from benchmarks.harness.measuring import ROOT, Skipped

_ENVIRONMENT = Path(os.environ.get("P365_BENCH_VENV") or ROOT / ".venv-bench")


def oracle(program: str, package: str) -> Path:
    """A program of that environment, if the package is installed there."""
    if not any(_ENVIRONMENT.glob(f"lib/*/site-packages/{package}")):
        raise Skipped(f"{package} is not installed in {_ENVIRONMENT.name}; `make bench` installs it")
    return _ENVIRONMENT / "bin" / program
