"""The stamps in a text file, whatever else it holds."""

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.text.grid import Grid
from p365_core.formats.text.header import TIME_UNITS, Column, has_header
from p365_core.formats.text.table import read_table
from p365_core.formats.text.times import SURE_STEP, guess_unit, read_stamps
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

# A file may have both a stamp and the time since its start.
_STAMPS = ("timestamp", "timestamps", "stamps")
_HEADERS = [[Column("stamp", "stamp", aliases)] for aliases in (_STAMPS, ("time", "t"))]


def read_stamp_list(path: AnyPath) -> Ints:
    """Sorted nanoseconds, each once: of the column that a header calls stamp, or else of the first."""
    if columns := next((columns for columns in _HEADERS if has_header(path, columns)), None):
        parts = list(read_table(path, columns, among_others=True))
        stamps = np.unique(np.concatenate([rows["stamp"] for rows in parts]))
        if (
            parts[0].header.units["stamp"]
            or len(stamps) < 2
            or np.median(np.diff(stamps)) < SURE_STEP * SECOND
        ):
            return stamps
        unit = guess_unit(stamps / SECOND, path)
        stamps, timed = stamps // (SECOND // TIME_UNITS.get(unit, SECOND)), unit != "frame"
    else:
        stamps, timed = read_stamps(Grid(path, least=1).read([], [0]), "")
    if not timed:
        raise InputError.at(path, "these look like frame numbers", "Name their unit in a header: stamp[s].")
    return np.unique(stamps)
