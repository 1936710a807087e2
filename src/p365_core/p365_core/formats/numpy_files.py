"""NumPy's .npy and .npz files, whose parsers raise errors of many kinds. No pickle is loaded."""

import io
import math
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from p365_core.formats.text.files import MAX_WHOLE, AnyPath
from p365_core.runtime.errors import InputError


def map_npy(path: AnyPath) -> NDArray[Any] | None:
    """None for a damaged file. It is mapped, so a header that claims a huge shape allocates nothing."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except Exception:
        return None


def write_npy(path: Path, array: ArrayLike) -> None:
    """Through memory, since numpy.save does not notice that a small file found no room on the disk."""
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    path.write_bytes(buffer.getvalue())


def npz_shapes(path: AnyPath) -> dict[str, tuple[int, ...]]:
    """The shape of each array, from its header alone."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy"): _header(archive, name)[0] for name in archive.namelist()}
    except Exception:
        raise _damaged(path) from None


def npz_arrays(path: AnyPath, names: Iterable[str]) -> Iterator[NDArray[Any]]:
    """One at a time."""
    try:
        with zipfile.ZipFile(path) as archive:
            for name in names:
                yield _array(archive, f"{name}.npy", path)
    except InputError:
        raise
    except Exception:
        raise _damaged(path) from None


def read_cached_npz(path: AnyPath) -> dict[str, Any] | None:
    """All the arrays that an earlier run kept, or None if the file is missing or damaged."""
    try:
        names = npz_shapes(path)
        return dict(zip(names, npz_arrays(path, names), strict=True))
    except InputError:
        return None


def _header(archive: zipfile.ZipFile, member: str) -> tuple[tuple[int, ...], int]:
    """The shape, and the bytes of one value."""
    with archive.open(member) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return tuple(shape), dtype.itemsize


def _array(archive: zipfile.ZipFile, member: str, path: AnyPath) -> NDArray[Any]:
    shape, width = _header(archive, member)
    if math.prod(shape) * width > MAX_WHOLE:
        cause = f"an array of shape {shape} is over the limit of {MAX_WHOLE >> 30} GB"
        raise InputError.at(path, cause, "Save it as .npy or HDF5, which are read a part at a time.")
    with archive.open(member) as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _damaged(path: AnyPath) -> InputError:
    return InputError.at(path, "this is not a whole NumPy archive of numbers", "Save it again.")
