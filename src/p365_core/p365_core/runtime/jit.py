"""The decorators for numba kernels."""

import hashlib
import os
import sys
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from p365_core.runtime.startup import spare_numba_blas

spare_numba_blas()

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything in fastmath except the promise that no value is NaN or infinite.
_FAST_MATH = {"contract", "arcp", "reassoc", "nsz"}
_sources: dict[str, frozenset[str]] = {}


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return _compile(function, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call. It counts no references, so it cannot make arrays."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """An `inner_kernel` small enough to be copied into each caller."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def _compile(function: Function, **options: bool) -> Function:
    # colcon imports these files through links, and numba would compile them again for each path.
    function.__code__ = function.__code__.replace(co_filename=os.path.realpath(function.__code__.co_filename))
    default = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(default, _source_files(function))
    try:
        compiled = numba.njit(
            cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH, no_cfunc_wrapper=True, **options
        )(function)
    finally:
        numba.config.CACHE_DIR = default
    return cast(Function, compiled)


def _source_files(function: Callable[..., Any]) -> frozenset[str]:
    """The files that a kernel's machine code depends on.

    They are its own, those of the kernels that its module can reach, and those of the settings that it
    imports: numba compiles a global number in as a constant.
    """
    if function.__module__ not in _sources:
        imported = [item for item in function.__globals__.values() if numba.extending.is_jitted(item)]
        files = [_sources.get(item.py_func.__module__, frozenset()) for item in imported]
        settings = [type(item) for item in function.__globals__.values() if is_dataclass(type(item))]
        own = [__file__, *(sys.modules[kind.__module__].__file__ or __file__ for kind in settings)]
        own_files = frozenset(map(os.path.realpath, [*own, function.__code__.co_filename]))
        _sources[function.__module__] = own_files.union(*files)
    return _sources[function.__module__]


@cache
def _cache_folder(chosen: str, files: frozenset[str]) -> str:
    """A folder per version of the sources: numba alone would not notice a change in a callee's file."""
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(files))).hexdigest()
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return str(Path(chosen or Path(home, "p365", "kernels"), digest[:16]))
