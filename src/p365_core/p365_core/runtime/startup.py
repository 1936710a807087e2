"""A fast start: lazy package exports, and process settings that only the `p365` command applies."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

_BLAS = "scipy.linalg.cython_blas"
_is_command = False


def tune_command() -> None:
    """Set up BLAS and the garbage collector for a process of our own. Importing p365 never does this."""
    global _is_command
    _is_command = True
    # Our matrices are small, and idle BLAS threads spin on the core that decodes the video.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes very many objects, and the collector would walk them again and again.
    gc.set_threshold(100_000, 5, 5)
    atexit.register(gc.freeze)


def spare_numba_blas() -> None:
    """Keep numba from loading SciPy's BLAS, which takes a third of a second and which no kernel calls."""
    if _is_command and "scipy.linalg" not in sys.modules:
        sys.modules[_BLAS] = None  # type: ignore[assignment]
        try:
            import_module("numba.np.arraymath")
        finally:
            del sys.modules[_BLAS]


def exports(package: str, modules: dict[str, list[str]]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that imports each name, on first use, from its submodule."""

    def find(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(import_module(f"{package}.{module}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find


def p365_version() -> str:
    """The installed version: the wheel's or, after a plain `colcon build`, that of the ament package."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("p365")
    except PackageNotFoundError:
        return version("p365_core")
