"""What the `p365` command does to start quickly. A program that imports p365 is left as it is.

Package exports that are imported on first use, so that a command pays only for what it calls.
"""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

_BLAS = "scipy.linalg.cython_blas"
_is_command = False


def tune_command() -> None:
    global _is_command
    _is_command = True
    # Our matrices are small, and idle BLAS threads spin on the core that decodes the video.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes very many objects, and the collector would walk them again and again.
    gc.set_threshold(100_000, 5, 5)
    atexit.register(gc.freeze)


def spare_numba_blas() -> None:
    """numba spends a third of a second loading SciPy's BLAS, which no kernel calls."""
    if _is_command and "scipy.linalg" not in sys.modules:
        sys.modules[_BLAS] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[_BLAS]


def exports(package: str, modules: dict[str, list[str]]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds each name in the submodule that lists it."""

    def find(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
