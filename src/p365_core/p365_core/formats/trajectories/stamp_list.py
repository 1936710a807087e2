"""The stamps in a text file, whatever else it holds."""

import numpy as np

from p365_core.arrays import Ints
from p365_core.errors import InputError
from p365_core.formats.table import read_table
from p365_core.formats.table_header import Column, find_header
from p365_core.formats.text import AnyPath, open_text
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.times import read_stamps

_COLUMNS = [Column("stamp", "stamp", ("timestamp", "timestamps", "stamps", "time", "t"))]


def read_stamp_list(path: AnyPath) -> Ints:
    """Sorted nanoseconds, each once: of the column that a header calls stamp, or else of the first."""
    if _has_header(path):
        return np.unique(np.concatenate([rows["stamp"] for rows in read_table(path, _COLUMNS)]))
    stamps, timed = read_stamps(Grid(path, least=1).read([], [0]), "")
    if not timed:
        raise InputError.at(path, "these look like frame numbers", "Name their unit in a header: stamp[s].")
    return np.unique(stamps)


def _has_header(path: AnyPath) -> bool:
    with open_text(path) as file:
        try:
            find_header(file, _COLUMNS, path)
        except InputError:
            return False
    return True
