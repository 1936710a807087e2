"""An export as lines of cells: header rows by their place, and blocks of numbers under them."""

import csv
import logging
import math

import numpy as np

from p365_core.formats.table_cells import SPREADSHEET_ERROR
from p365_core.formats.table_header import LENGTH_UNITS, split
from p365_core.formats.text import AnyPath, plain, read_lines, shown
from p365_core.formats.trajectories.grid import Block, trimmed
from p365_core.formats.trajectories.times import read_stamps
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 22  # an uncleaned take has columns for thousands of stray markers
AGAIN = "Export the take again, with its header."


class Sheet:
    """Lines are indexed from 0."""

    def __init__(self, path: AnyPath, delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.lines = read_lines(path, _LONGEST_LINE)

    def cells(self, index: int, width: int = 0) -> list[str]:
        """Without the empty cells at the end, but at least `width` of them."""
        try:
            cells = (
                trimmed(split(plain(self.lines[index]), self.delimiter)) if index < len(self.lines) else []
            )
        except csv.Error:
            raise self.error(index, "a quote is not closed on its line") from None
        return cells + [""] * (width - len(cells))

    def first_cell(self, index: int) -> str:
        return plain(self.lines[index][:60]).partition(self.delimiter)[0].strip(' "\n').lower()

    def filled(self, indices: range) -> list[int]:
        """The lines that are neither blank nor a comment."""
        starts = {index: self.lines[index].lstrip(' ,;"\t\n\x1a')[:20] for index in indices}
        return [
            index
            for index, start in starts.items()
            if start[:1] not in ("", "#") or SPREADSHEET_ERROR.match(start)
        ]

    def error(self, index: int, cause: str, fix: str = AGAIN) -> InputError:
        return InputError.at(self.path, cause, fix, f"line {index + 1}")

    def metres(self, unit: str, index: int) -> float:
        if unit.lower() not in LENGTH_UNITS:
            cause = f"the length unit {shown(unit)} is unknown" if unit else "no length unit is given"
            raise self.error(index, cause, "Export in metres or millimetres.")
        return LENGTH_UNITS[unit.lower()]

    def rate(self, text: str, index: int) -> float:
        try:
            rate = float(text.replace(",", "."))
        except ValueError:
            rate = math.nan
        if not 0.01 < rate < 1e6:
            raise self.error(index, f"{shown(text)} is not a frame rate")
        return rate

    def block(self, start: int, stop: int, width: int) -> Block:
        last = self.lines[stop - 1]
        if stop > start and not last.endswith("\n") and 0 < last.count(self.delimiter) < width - 1:
            _log.warning(f"{self.path}: the last row, line {stop}, is cut short and is left out.")
            stop -= 1
        if not self.filled(range(start, min(stop, start + 100))):
            raise self.error(start - 1, "there are no rows under the header")
        rows = [self._with_gaps_spelled(line, width) for line in self.lines[start:stop]]
        return Block(self.path, self.lines[:start] + rows, start, self.delimiter, width)

    def _with_gaps_spelled(self, line: str, width: int) -> str:
        """A hidden body's cells are empty or left off the row's end, and NumPy parses neither."""
        mark = self.delimiter
        if not (row := line.rstrip(f"{mark} \n\x1a")) or row.startswith("```"):
            return "\n"
        for _ in range(2):
            row = row.replace(mark * 2, f"{mark}nan{mark}")
        return row + f"{mark}nan" * (width - 1 - row.count(mark)) + "\n"


def stamps_of_times(block: Block, column: int) -> Ints:
    cells = block.read([], [column])
    return read_stamps(cells, "s")[0]


def stamps_of_frames(block: Block, column: int | None, rate: float) -> Ints:
    """Frame 1 is at 0 s. Without a column, rows are frames."""
    cells = block.read([column or 0])
    frames = np.arange(1.0, len(cells.lines) + 1) if column is None else cells.numbers[:, 0]
    cells.refuse(~(np.abs(frames) < 4e9 * rate), "this row has no usable frame number")
    return np.asarray(np.rint((frames - 1) * (SECOND / rate)).astype(np.int64))
