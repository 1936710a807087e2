"""Rows of numbers with any delimiter, under whatever titles, comments or header a file has."""

import csv
import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.text.cells import SPREADSHEET_ERROR, Numbers
from p365_core.formats.text.files import AnyPath, normalise_text, read_lines
from p365_core.formats.text.header import MAX_TITLE_ROWS, split
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_Part = tuple[Ints, Floats, NDArray[Any], Floats]  # as in Cells

_DELIMITERS = (";", ",", None)
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]+|\.)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# As C, Python, pandas, R and Microsoft's C library spell what is not a number.
_MISSING = re.compile(r"|[-+]?(nan(\(\w*\))?|inf(inity)?|1\.#[a-z]+0*)|#?n/?a|<na>|null|none", re.IGNORECASE)
_REMARK = re.compile(r"(?<!\s)\s+(#|%|//)(?!N/A).*")
_STAMP = re.compile(r"[0-9]{9,}|[0-9]+[.,][0-9]{3,}")
_ROUGH_NUMBER = re.compile(r"[-+]?[0-9]\w*[.,]\w+|[0-9]\w{8,}")
_LONE_STAMP = re.compile(r"\S+\t\t+")
_SAMPLED_ROWS, _CHUNK_LINES = 50, 2048
_FIX = "Correct the row, or remove it."


@dataclass(frozen=True, eq=False)
class Cells:
    """The chosen columns (n, k), NaN where missing. Stamps come as `exact` text and as `rounded` floats."""

    path: AnyPath
    lines: Ints
    numbers: Floats
    exact: NDArray[Any]
    rounded: Floats

    def refuse(self, wrong: Bools, cause: str, fix: str = _FIX) -> None:
        """Raise an InputError for the first row that is marked."""
        if wrong.any():
            raise InputError.at(self.path, cause, fix, f"line {self.lines[wrong.argmax()]}")


class Block:
    """The rows in `lines` from index `start` on. They have `width` cells, and none after the `filled`-th."""

    def __init__(
        self, path: AnyPath, lines: list[str], start: int, delimiter: str | None, width: int
    ) -> None:
        self.path, self._lines, self._start, self.delimiter = path, lines, start, delimiter
        self.above = [normalise_text(line).strip(" \n") for line in lines[:start]]
        self.width = self.filled = width

    def read(self, numbers: Sequence[int], exact: Sequence[int] = ()) -> Cells:
        """NumPy parses a clean chunk. Any other goes cell by cell, which also finds the line at fault."""
        parser, parts = Numbers(self.delimiter), []
        for start in range(self._start, len(self._lines), _CHUNK_LINES):
            chunk = enumerate(self._lines[start : start + _CHUNK_LINES], start + 1)
            if not (lines := {number: line for number, line in chunk if not line.isspace()}):
                continue
            try:
                parts.append(self._read_clean(lines, numbers, exact))
            except ValueError:
                parts.append(self._read_cells(lines, numbers, exact, parser))
        if parser.doubt:
            cause = f"the comma in {parser.doubt[1]!r} could mark decimals or thousands"
            raise InputError.at(self.path, cause, "Use decimal points.", f"line {parser.doubt[0]}")
        return Cells(self.path, *map(np.concatenate, zip(*parts, strict=True)))

    def _split(self, line: str, delimiter: str | None) -> list[str]:
        """No cells for a comment."""
        line = line if line.isascii() and "\x1a" not in line else normalise_text(line)
        start = line.lstrip(' \t"')
        if start.startswith(("#", "%", "//", "```")) and not SPREADSHEET_ERROR.match(start):
            return []
        line = _REMARK.sub("", line).rstrip("\n")
        if delimiter is None and "\t" in line and ('"' in line or _LONE_STAMP.fullmatch(line)):
            delimiter = "\t"
        try:
            return split(line, delimiter)
        except csv.Error:
            return [line]

    def _read_clean(self, lines: dict[int, str], numbers: Sequence[int], exact: Sequence[int]) -> _Part:
        types = dict.fromkeys(numbers, "f8") | dict.fromkeys(exact, "O")
        dtype = [(str(place), types.get(place, "U1")) for place in range(self.width)]
        table = np.loadtxt(list(lines.values()), dtype, comments=None, delimiter=self.delimiter, ndmin=1)
        spare = (table[str(place)] != "" for place in range(self.filled, self.width) if place not in types)
        if any(cells.any() for cells in spare) or (0 not in types and np.isin(table["0"], list("#%/")).any()):
            raise ValueError("a row is too long, or a comment")
        values, texts = np.empty((len(lines), len(numbers))), np.empty((len(lines), len(exact)), object)
        for found, places in ((values, numbers), (texts, exact)):
            for column, place in enumerate(places):
                found[:, column] = table[str(place)]
        return np.array(list(lines)), values, texts, texts.astype(float)

    def _read_cells(
        self, lines: dict[int, str], numbers: Sequence[int], exact: Sequence[int], parser: Numbers
    ) -> _Part:
        rows, headers = {}, set(self.above)
        for number, line in lines.items():
            if normalise_text(line).strip(" \n") not in headers and (cells := self._row(line, number)):
                rows[number] = [self._text(parser, cells, place, number) for place in (*numbers, *exact)]
        table = np.array(list(rows.values()), object).reshape(len(rows), len(numbers) + len(exact))
        values, texts = np.hsplit(table, [len(numbers)])
        return np.array(list(rows), int), values.astype(float), texts, texts.astype(float)

    def _row(self, line: str, number: int) -> list[str]:
        """`width` cells, or none for a line that is no row."""
        cells = self._split(line, self.delimiter)
        if self.delimiter is None and len(cells) < self.width <= line.count("\t") + 1 and cells:
            cells = self._split(line, "\t")  # which keeps the empty cells
        if not any(cells):
            return []
        if len(cells) >= self.filled and not any(cells[self.width :]):
            return cells + [""] * (self.width - len(cells))
        if number == len(self._lines) and len(cells) < self.filled and not line.endswith("\n"):
            _log.warning(f"{self.path}: the last row, line {number}, is cut short and is left out.")
            return []
        cause = f"the row has {len(cells)} cell{'s' * (len(cells) > 1)}, and the others have {self.filled}"
        raise InputError.at(self.path, cause, _FIX, f"line {number}")

    def _text(self, parser: Numbers, cells: list[str], place: int, line: int) -> str:
        """The cell as Python spells a number."""
        cell = cells[place] if place < len(cells) else ""
        if _MISSING.fullmatch(cell):
            return str(math.nan)
        try:
            return parser.with_point(cell, line)
        except ValueError as error:
            cause, fix, *_ = *error.args, _FIX
            raise InputError.at(self.path, cause, fix, f"line {line}, column {place + 1}") from None


class Grid(Block):
    """A file's only block. `above` are the lines before its first row."""

    def __init__(self, path: AnyPath, least: int = 2) -> None:
        """A line with fewer than `least` cells does not start the rows."""
        self._least = least
        lines = read_lines(path)
        start, delimiter = self._first_row(path, lines)
        body = lines[start:]
        start = self._with_broken_rows(lines, start, delimiter)
        spread = body[:_SAMPLED_ROWS] + body[:: len(body) // _SAMPLED_ROWS + 1]
        self.sample = [cells for line in spread if self._is_row(cells := self._split(line, delimiter))]
        super().__init__(path, lines, start, delimiter, Counter(map(len, self.sample)).most_common(1)[0][0])
        self.filled = max(len(trimmed(cells)) for cells in self.sample if len(cells) == self.width)

    def _first_row(self, path: AnyPath, lines: list[str]) -> tuple[int, str | None]:
        titles = 0
        for index, line in enumerate(lines):
            splits = {delimiter: self._split(line, delimiter) for delimiter in _DELIMITERS}
            rows = {delimiter: cells for delimiter, cells in splits.items() if self._is_row(cells)}
            if rows:
                return index, max(rows, key=lambda d: (sum(map(_is_value, rows[d])), d is None))
            titles += bool(splits[None])
            if titles > MAX_TITLE_ROWS:
                break
        empty = not any(normalise_text(line).strip() for line in lines)
        cause = "the file is empty" if empty else "there are no rows of numbers in this file"
        raise InputError.at(
            path, cause, "Check that this is the right file, and that it was written in full."
        )

    def _with_broken_rows(self, lines: list[str], start: int, delimiter: str | None) -> int:
        """A line just above the rows that starts as they do is one of them, however little is left of it."""
        length = len(self._split(lines[start], delimiter)[0])
        for index in reversed(range(start)):
            if cells := trimmed(self._split(lines[index], delimiter)):
                alike = abs(len(cells[0]) - length) <= 1 or _STAMP.fullmatch(cells[0])
                if not (alike and _ROUGH_NUMBER.fullmatch(cells[0]) and sum(map(str.isalpha, cells[0])) < 2):
                    break
                start = index
        return start

    def _is_row(self, cells: list[str]) -> bool:
        """A title may hold a number, and a row a name. A damaged row must not pass for a title."""
        if self._least == 1 and cells and _STAMP.fullmatch(cells[0]):
            return True  # a list of stamps, perhaps with file names
        given = [cell for cell in cells if cell]
        values = sum(map(_is_value, given))
        damaged = values > 1 and _NUMBER.fullmatch(cells[0]) is not None
        return len(cells) >= self._least and (damaged or values >= max(2 * (len(given) - values), 1))


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))
