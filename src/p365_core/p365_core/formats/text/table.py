"""Tables with a header, as programs write them and as spreadsheets save them, read in chunks."""

from __future__ import annotations

import csv
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.text import cells as table_cells
from p365_core.formats.text.files import (
    FENCE,
    MAX_LINE,
    AnyPath,
    long_line,
    normalise_text,
    open_text,
    short_repr,
)
from p365_core.formats.text.header import LENGTH_UNITS, TIME_UNITS, Column, Header, find_header, split
from p365_core.geometry.arrays import Bools, Ints
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_CHUNK_CHARACTERS = 1 << 20
_TYPES = {"number": np.float64, "integer": np.int64, "stamp": np.int64, "text": object}
_ENDS_IN_NUMBER = re.compile(r'[,;\s"][-+.]?\d[-+.\deE]{0,40}[,;\s"]{0,40}$')
_FIX = "Correct the row, or remove it."


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows: their line numbers, and an array for each column, in SI units and nanoseconds."""

    path: AnyPath
    header: Header
    lines: Ints
    columns: dict[str, NDArray[Any]]

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def refuse(self, wrong: Bools, cause: str, fix: str = _FIX) -> None:
        """Raise an InputError for the first row that is marked."""
        if wrong.any():
            raise InputError.at(self.path, cause, fix, f"line {self.lines[wrong.argmax()]}")


def read_table(path: AnyPath, columns: Sequence[Column], among_others: bool = False) -> Iterator[Rows]:
    """Every row under the header. Only blank rows, comments and repeats of the header are skipped.

    Other columns get a warning, as they may be misspelt, unless `columns` are expected `among_others`.
    """
    with open_text(path) as file:
        header = find_header(file, columns, path)
        if header.unused and not among_others:
            _log.warning(
                f"{path}: these columns are not used: {', '.join(map(short_repr, header.unused[:10]))}."
            )
        parser, line, count = _Parser(path, header, columns), header.line + 1, 0
        while block := file.read(_CHUNK_CHARACTERS):
            rest = file.readline(MAX_LINE + 1)
            lines = (block + rest).removesuffix("\n").split("\n")
            if len(longest := max(lines, key=len)) > MAX_LINE:
                raise long_line(path, line + lines.index(longest))
            rows = parser.parse(block + rest, lines, line)
            line, count = line + len(lines), count + len(rows.lines)
            if len(rows.lines):
                yield rows
    if parser.numbers.doubt:
        line, cell = parser.numbers.doubt
        cause = f"the comma in {short_repr(cell)} could mark decimals or thousands"
        raise InputError.at(path, cause, "Use decimal points, and no thousands separators.", f"line {line}")
    if skipped := parser.commented_rows:
        _log.warning(f"{path}: rows that start with # are left out: {len(skipped)}, from line {skipped[0]}.")
    if not count:
        raise InputError.at(path, "there are no rows under the header", "Check that this is the right file.")


def encode(cells: NDArray[Any], code: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
    """`code` of each text, which is called once for each different one."""
    texts = cells.tolist()
    codes = {text: code(text) for text in dict.fromkeys(texts)}
    return np.fromiter(map(codes.__getitem__, texts), dtype, len(texts))


def _unquoted_name(cell: str) -> str:
    if '"' in cell:
        raise ValueError("NumPy keeps the quotes of a cell that starts with a space")
    return table_cells.name(normalise_text(cell).strip())


def _are_units(cells: list[str]) -> bool:
    words = {cell.strip("[]()-").lower() for cell in cells} - {""}
    return words <= {*TIME_UNITS, *LENGTH_UNITS, "px", "deg", "rad"}


class _Parser:
    """NumPy parses a clean chunk. Any other goes cell by cell, which also finds the line at fault."""

    def __init__(self, path: AnyPath, header: Header, columns: Sequence[Column]) -> None:
        self.path, self.header, self.columns = path, header, columns
        self.present = [column for column in columns if column.name in header.places]
        self.needed = max(header.places[column.name] for column in self.present if not column.optional) + 1
        self.commented_rows: list[int] = []
        self.numbers = table_cells.Numbers(header.delimiter)
        self.stamps = {
            c.name: table_cells.Stamps(header.units[c.name]) for c in self.present if c.kind == "stamp"
        }

    def parse(self, block: str, lines: list[str], first_line: int) -> Rows:
        try:
            values = self._parse_clean(block, lines)
            numbers: Ints = np.arange(len(lines)) + first_line
        except ValueError:
            numbers, values = self._parse_cells(lines, first_line)
        for column in self.columns:
            if column not in self.present:
                values[column.name] = np.full(len(numbers), math.nan)
            elif column.kind == "number" and self.header.units[column.name]:
                values[column.name] = values[column.name] * column.units[self.header.units[column.name]]
        return Rows(self.path, self.header, numbers, values)

    def _parse_clean(self, block: str, lines: list[str]) -> dict[str, NDArray[Any]]:
        if "#" in block or "`" in block or block.isspace() or self.numbers.mark == ",":
            raise ValueError("the chunk needs cleaning")
        places = self.header.places
        # Integers are read as floats too: older NumPy would cut 1.5 down to 1 with only a warning.
        numeric = {places[column.name] for column in self.present if column.kind in ("number", "integer")}
        dtype = [
            (str(place), float if place in numeric else object) for place in range(len(self.header.cells))
        ]
        table = np.loadtxt(
            lines, dtype, comments=None, delimiter=self.header.delimiter, quotechar='"', ndmin=1
        )
        if len(table) != len(lines):
            raise ValueError("the chunk has blank lines")
        values = {c.name: self._clean_column(c, table[str(places[c.name])]) for c in self.present}
        if any(
            (values[c.name] % 1).any() for c in self.present if c.kind == "number" and not self.numbers.mark
        ):
            self.numbers.mark = "."
        return values

    def _clean_column(self, column: Column, cells: NDArray[Any]) -> NDArray[Any]:
        if column.kind == "text":
            return encode(cells, _unquoted_name, object)
        if column.kind == "stamp":
            return encode(cells, lambda cell: self.stamps[column.name](cell.strip()), np.int64)
        if not (np.abs(cells) < 2**53).all() or (column.kind == "integer" and (cells != cells.round()).any()):
            raise ValueError("a number is out of range")
        return cells.astype(_TYPES[column.kind])

    def _parse_cells(self, lines: list[str], first_line: int) -> tuple[Ints, dict[str, NDArray[Any]]]:
        rows = {}
        for number, line in enumerate(lines, first_line):
            if cells := self._cells(
                line if line.isascii() and "\x1a" not in line else normalise_text(line), number
            ):
                rows[number] = [self._value(column, cells, number) for column in self.present]
        values = {
            column.name: np.array([row[index] for row in rows.values()], _TYPES[column.kind])
            for index, column in enumerate(self.present)
        }
        return np.array(list(rows), np.int64), values

    def _cells(self, line: str, number: int) -> list[str]:
        """As many cells as the header has, or none for a line that is no row."""
        if line.lstrip(' \t"').startswith("#") and not table_cells.SPREADSHEET_ERROR.match(
            line.lstrip(' \t"')
        ):
            if len(line.split(self.header.delimiter)) >= self.needed and _ENDS_IN_NUMBER.search(line):
                self.commented_rows.append(number)
            return []
        before, _, remark = line.partition(" #")
        # The # of a name such as "door #2" starts no remark.
        if (
            remark
            and len(before.split(self.header.delimiter)) >= self.needed
            and _ENDS_IN_NUMBER.search(before)
        ):
            line = before
        try:
            cells = split(line, self.header.delimiter)
        except csv.Error:
            raise InputError.at(
                self.path, "a quote is not closed on its line", _FIX, f"line {number}"
            ) from None
        if not any(cells) or cells == self.header.cells or FENCE.match(line):
            return []
        if number == self.header.line + 1 and _are_units(cells):
            fix = "Remove it, and name each unit in the header, such as x [mm]."
            raise InputError.at(self.path, "this is a row of units", fix, f"line {number}")
        width = len(self.header.cells)
        if any(cells[width:]) or len(cells) < self.needed:
            cause = f"the row has {len(cells)} cell{'s' * (len(cells) > 1)}, and the header has {width}"
            raise InputError.at(self.path, cause, _FIX, f"line {number}")
        return cells + [""] * (width - len(cells))

    def _value(self, column: Column, cells: list[str], line: int) -> Any:
        cell = cells[self.header.places[column.name]]
        try:
            if column.kind == "text":
                return table_cells.name(cell)
            if column.kind == "stamp":
                return self.stamps[column.name](self.numbers.with_point(cell, line))
            if column.kind == "integer":
                return self.numbers.integer(cell, line)
            return math.nan if column.optional and not cell else self.numbers.number(cell, line)
        except ValueError as error:
            cause, fix, *_ = *error.args, _FIX
            raise InputError.at(self.path, cause, fix, f"line {line}, column {column.name}") from None
