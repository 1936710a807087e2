"""NumPy's .npy and .npz files. No pickle is loaded, and any exception of NumPy's parsers counts as damage."""

import errno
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
    """Memory-map a .npy file, so that a false shape allocates nothing. Returns None if it is damaged."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            cause = "it is larger than the limit on this process's address space"
            raise InputError.at(path, cause, "Raise that (ulimit -v), or give a smaller file.") from None
        return None


def write_npy(path: Path, array: ArrayLike) -> None:
    """Write a .npy file through memory, since numpy.save does not notice a full disk for a small file."""
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    path.write_bytes(buffer.getvalue())


def npz_shapes(path: AnyPath) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array in a .npz file, from its header alone."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {
                name.removesuffix(".npy"): _read_array_header(archive, name)[0] for name in archive.namelist()
            }
    except Exception:
        raise _damaged_error(path) from None


def npz_arrays(path: AnyPath, names: Iterable[str]) -> Iterator[NDArray[Any]]:
    """Yield the named arrays of a .npz file, one at a time."""
    try:
        with zipfile.ZipFile(path) as archive:
            for name in names:
                yield _read_array(archive, f"{name}.npy", path)
    except InputError:
        raise
    except Exception:
        raise _damaged_error(path) from None


def read_cached_npz(path: AnyPath) -> dict[str, Any] | None:
    """Read all the arrays that an earlier run kept, or return None if the file is missing or damaged."""
    try:
        names = npz_shapes(path)
        return dict(zip(names, npz_arrays(path, names), strict=True))
    except InputError:
        return None


def _read_array_header(archive: zipfile.ZipFile, member: str) -> tuple[tuple[int, ...], int]:
    """Return an array's shape, and the size of one value in bytes."""
    with archive.open(member) as file:
        is_version_1 = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return tuple(shape), dtype.itemsize


def _read_array(archive: zipfile.ZipFile, member: str, path: AnyPath) -> NDArray[Any]:
    shape, itemsize = _read_array_header(archive, member)
    if math.prod(shape) * itemsize > MAX_WHOLE:
        cause = f"an array of shape {shape} is over the limit of {MAX_WHOLE >> 30} GB"
        raise InputError.at(path, cause, "Save it as .npy or HDF5, which are read a part at a time.")
    with archive.open(member) as file:
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def _damaged_error(path: AnyPath) -> InputError:
    return InputError.at(path, "this is not a whole NumPy archive of numbers", "Save it again.")
