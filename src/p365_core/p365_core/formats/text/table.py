"""The table parser, which reads rows of delimited text as programs write them and spreadsheets save them.

There are two ways to find the rows in a file. `read_table` looks for a header that names the wanted columns,
and streams the rows under it. `open_log` looks for the first row of numbers, in a file that another tool
logged and that may have no header. Both then read through `Table`.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.text.cells import (
    COMMENT_MARKS,
    MAX_EXACT_INTEGER,
    MISSING,
    NumberParser,
    StampParser,
    is_comment,
    parse_name,
    split_cells,
    trim_cells,
)
from p365_core.formats.text.files import (
    CODE_FENCE,
    AnyPath,
    iter_lines,
    normalise_text,
    open_text,
    read_lines,
    short_repr,
)
from p365_core.formats.text.header import (
    LENGTH_UNITS,
    MAX_TITLE_ROWS,
    TIME_UNITS,
    Column,
    Header,
    candidate_headers,
    find_header,
)
from p365_core.geometry.arrays import Bools, Ints
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

CHUNK_LINES = 2048
CORRECT_ROW = "Correct the row, or remove it."

_SAMPLED_ROWS = 50  # from the start of a log, and as many from all over it, to find its width
_DTYPES = {"number": np.float64, "integer": np.int64, "stamp": np.int64, "decimal": object, "text": object}
_TRAILING_COMMENT = re.compile(r"(?<!\s)\s+(#|%|//)(?!N/A).*")
_ENDS_IN_NUMBER = re.compile(r'[,;\s"][-+.]?\d[-+.\deE]{0,40}[,;\s"]{0,40}$')
_ONE_CELL_THEN_TABS = re.compile(r"\S+\t\t+")
# Unlike in a cell that is known to be a number, a comma needs digits on both sides, as it may be a delimiter.
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]+|\.)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DAMAGED_NUMBER = re.compile(r"[-+]?[0-9]\w*[.,]\w+|[0-9]\w{8,}")
_STAMP = re.compile(r"[0-9]{9,}|[0-9]+[.,][0-9]{3,}")


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of a table: their line numbers (n,), and arrays of n values by name."""

    header: Header
    lines: Ints
    columns: dict[str, NDArray[Any]]

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def refuse(self, invalid: Bools, cause: str, fix: str = CORRECT_ROW) -> None:
        """Raise an InputError that names the line of the first `invalid` row, if there is one."""
        if invalid.any():
            raise InputError.at(self.header.path, cause, fix, f"line {self.lines[invalid.argmax()]}")


@dataclass(frozen=True, eq=False)
class Table:
    """The `lines` that follow `header`, whose rows have from `min_width` to `width` cells.

    In a log, values may be missing and become NaN, `%` and `//` also start comments, and a last row that was
    cut short is left out. A log's `header` has no headings: they are sought in the lines `above` the rows.
    Its `sample` holds the cells of some rows from all over the file.
    """

    header: Header
    lines: Iterable[str]
    width: int
    min_width: int
    is_log: bool = False
    above: Sequence[str] = ()
    sample: Sequence[list[str]] = ()

    @property
    def path(self) -> AnyPath:
        return self.header.path

    def chunks(self, columns: Sequence[tuple[int, Column]]) -> Iterator[Rows]:
        """Parse the (index, column) pairs in chunks, skipping blank lines, comments and repeated headers."""
        parser, lines, first_line = _ChunkParser(self, columns), iter(self.lines), self.header.line + 1
        while chunk := list(islice(lines, CHUNK_LINES)):
            yield parser.parse(chunk, first_line)
            first_line += len(chunk)
        parser.finish()

    def read(self, numbers: Sequence[int], stamps: Sequence[int] = ()) -> Rows:
        """Read whole columns of a log by index, as "numbers" (n, k) in floats and "stamps" (n, m) in text."""
        columns = [(index, Column(str(index + 1))) for index in numbers]
        columns += [(index, Column(str(index + 1), "decimal")) for index in stamps]
        chunks = list(self.chunks(columns))

        def stack(indices: Sequence[int], dtype: type) -> NDArray[Any]:
            values: NDArray[Any] = np.empty((len(lines), len(indices)), dtype)
            for target, index in zip(values.T, indices, strict=True):
                np.concatenate([chunk[str(index + 1)] for chunk in chunks], out=target)
            return values

        lines = np.concatenate([chunk.lines for chunk in chunks])
        return Rows(self.header, lines, {"numbers": stack(numbers, float), "stamps": stack(stamps, object)})

    def fits(self, header: Header) -> bool:
        """Whether a candidate header has one heading for each column."""
        return self.min_width <= len(header.headings) <= self.width

    def width_error(self, header: Header, fix: str) -> InputError:
        """Return the error for a header that does not fit."""
        cause = f"the header has {len(header.headings)} names for rows of {self.min_width} cells"
        return header.error(cause, fix)

    def warn_of_unknown_header(self, order: str) -> None:
        """Warn if a log whose columns are assumed to be in `order` has a header that could say otherwise."""
        for header in next(candidate_headers(self.path, self.above), []):
            all_words = all(heading.name[:1].isalpha() for heading in header.headings)
            if self.fits(header) and all_words and not header.commented:
                cause = f"the names in line {header.line} are not understood"
                warn("assumed_column_order", f"{self.path}: {cause}, so the columns are read as {order}.")
                return


def read_table(path: AnyPath, columns: Sequence[Column], among_others: bool = False) -> Iterator[Rows]:
    """Stream the rows under the header that names `columns`, in each column's base unit.

    Other columns get a warning, since they may be misspelt, unless `columns` are expected `among_others`.
    """
    is_empty = True
    with open_text(path) as file:
        lines = iter_lines(file, path)
        header = find_header(lines, columns, path)
        unused = [short_repr(each.text) for each in header.headings if each.text and not each.name]
        if unused and not among_others:
            warn("unused_columns", f"{path}: these columns are not used: {', '.join(unused[:10])}.")
        indices, units = header.indices, header.units
        present = [(indices[column.name], column) for column in columns if column.name in indices]
        min_width = max(index for index, column in present if not column.optional) + 1
        for rows in Table(header, lines, len(header.headings), min_width).chunks(present):
            for column in columns:
                if column.name not in indices:
                    rows.columns[column.name] = np.full(len(rows.lines), math.nan)
                elif column.kind == "number" and units[column.name]:
                    rows.columns[column.name] *= column.units[units[column.name]]
            if len(rows.lines):
                is_empty = False
                yield rows
    if is_empty:
        raise InputError.at(path, "there are no rows under the header", "Check that this is the right file.")


def open_log(path: AnyPath, min_cells: int = 2) -> Table:
    """Find the rows of numbers in a file, with their delimiter and width, under any titles or header.

    The first row has at least `min_cells` cells. The file is read once and held in memory.
    """
    lines = read_lines(path)
    start, delimiter = _find_first_row(path, lines, min_cells)
    sampled = lines[start : start + _SAMPLED_ROWS] + lines[start :: (len(lines) - start) // _SAMPLED_ROWS + 1]
    rows = [cells for line in sampled if _is_row(cells := _probe_cells(line, delimiter), min_cells)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    min_width = max(len(trim_cells(cells)) for cells in rows if len(cells) == width)
    start = _include_damaged_rows(lines, start, delimiter)
    above = [normalise_text(line).strip(" \n") for line in lines[:start]]
    header = Header(path, start, delimiter)
    return Table(header, lines[start:], width, min_width, is_log=True, above=above, sample=rows)


def warn_of_truncated_row(path: AnyPath, line: int) -> None:
    """Warn that a log ends in the middle of a row."""
    warn("truncated_row", f"{path}: the last row, line {line}, is cut short and is left out.")


def map_distinct(cells: NDArray[Any], convert: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
    """Apply `convert` to an array of texts (n,), calling it once for each distinct one."""
    texts = cells.tolist()
    values = {text: convert(text) for text in dict.fromkeys(texts)}
    return np.fromiter(map(values.__getitem__, texts), dtype, len(texts))


class _ChunkParser:
    """One pass over a table. NumPy parses a clean chunk, and any other is parsed cell by cell."""

    def __init__(self, table: Table, columns: Sequence[tuple[int, Column]]) -> None:
        self._table, self._columns = table, columns
        self._delimiter = table.header.delimiter
        self._numbers = NumberParser(self._delimiter)
        self._stamps = {
            column.name: StampParser(TIME_UNITS.get(table.header.units[column.name]))
            for _, column in columns
            if column.kind == "stamp"
        }
        self._header_cells = [heading.text for heading in table.header.headings]
        self._lines_above = set(table.above)
        self._commented_rows: list[int] = []

    def parse(self, lines: list[str], first_line: int) -> Rows:
        filled = ~np.fromiter(map(str.isspace, lines), bool, len(lines))
        lines, line_numbers = list(compress(lines, filled.tolist())), np.flatnonzero(filled) + first_line
        try:
            return Rows(self._table.header, line_numbers, self._parse_with_numpy(lines))
        except ValueError:
            return self._parse_by_cell(lines, line_numbers.tolist())

    def finish(self) -> None:
        """Report what is known only at the end of the table."""
        path = self._table.path
        if self._numbers.ambiguous:
            line, cell = self._numbers.ambiguous
            cause = f"the comma in {short_repr(cell)} could mark decimals or thousands"
            raise InputError.at(
                path, cause, "Use decimal points, and no thousands separators.", f"line {line}"
            )
        if rows := self._commented_rows:
            message = f"{path}: rows that start with # are left out: {len(rows)}, from line {rows[0]}."
            warn("commented_rows", message)

    def _parse_with_numpy(self, lines: list[str]) -> dict[str, NDArray[Any]]:
        """Raises ValueError for a chunk that needs cleaning or has a fault."""
        is_log = self._table.is_log
        if not lines or self._numbers.decimal_mark == "," or (not is_log and "#" in "".join(lines)):
            raise ValueError("the chunk needs cleaning")
        # Integers are read as floats too: older NumPy would cut 1.5 down to 1 with only a warning.
        codes = {index: "f8" if each.kind in ("number", "integer") else "O" for index, each in self._columns}
        dtype = [(str(index), codes.get(index, "U1")) for index in range(self._table.width)]
        # NumPy accepts a quote that is never closed, which in a log is the sign of a row that was cut short.
        quote = None if is_log else '"'
        cells = np.loadtxt(lines, dtype, comments=None, delimiter=self._delimiter, quotechar=quote, ndmin=1)
        if len(cells) != len(lines):
            raise ValueError("a quoted cell spans several lines")
        if is_log and self._has_stray_text(cells, codes):
            raise ValueError("a row is commented out, or longer than the others")
        values = {each.name: self._convert_column(each, cells[str(index)]) for index, each in self._columns}
        floats = (each for each in values.values() if each.dtype == float)
        if not self._numbers.decimal_mark and any((np.modf(np.abs(each))[0] > 0).any() for each in floats):
            self._numbers.decimal_mark = "."
        return values

    def _has_stray_text(self, cells: NDArray[Any], parsed: Container[int]) -> bool:
        """Look for faults in the columns that NumPy did not parse, of which it keeps the first character."""
        spare = [index for index in range(self._table.min_width, self._table.width) if index not in parsed]
        is_commented = 0 not in parsed and np.isin(cells["0"], list("#%/")).any()
        return bool(is_commented) or any((cells[str(index)] != "").any() for index in spare)

    def _convert_column(self, column: Column, cells: NDArray[Any]) -> NDArray[Any]:
        if column.kind == "text":
            return map_distinct(cells, _parse_clean_name, object)
        if column.kind == "stamp":
            return map_distinct(cells, lambda cell: self._stamps[column.name](cell.strip()), np.int64)
        if column.kind == "decimal":
            cells.astype(float)  # raises ValueError for a cell that is no number
        elif not self._table.is_log and not (np.abs(cells) < MAX_EXACT_INTEGER).all():
            raise ValueError("a number is out of range")
        elif column.kind == "integer" and (cells != cells.round()).any():
            raise ValueError("a number is not whole")
        return cells.astype(_DTYPES[column.kind])

    def _parse_by_cell(self, lines: list[str], line_numbers: list[int]) -> Rows:
        rows = {}
        for number, line in zip(line_numbers, lines, strict=True):
            if cells := self._row_cells(normalise_text(line), number):
                rows[number] = [self._parse_cell(cells, *column, number) for column in self._columns]
        values = {
            column.name: np.array([row[order] for row in rows.values()], _DTYPES[column.kind])
            for order, (_, column) in enumerate(self._columns)
        }
        return Rows(self._table.header, np.array(list(rows), np.int64), values)

    def _row_cells(self, line: str, number: int) -> list[str]:
        """Split a row and check its width. Returns no cells for a line that is skipped."""
        table = self._table
        if line.strip(" \n") in self._lines_above:
            return []
        try:
            cells = self._split_log_row(line) if table.is_log else self._split_named_row(line, number)
        except csv.Error:
            cells, cause = [line], "a quote is not closed on its line"
        else:
            if not any(cells) or cells == self._header_cells:
                return []
            if number == table.header.line + 1 and not table.is_log and _are_units(cells):
                fix = "Remove it, and name each unit in the header, such as x [mm]."
                raise InputError.at(table.path, "this is a row of units", fix, f"line {number}")
            if len(cells) >= table.min_width and not any(cells[table.width :]):
                return cells
            expected = (
                f"the others have {table.min_width}" if table.is_log else f"the header has {table.width}"
            )
            cause = f"the row has {len(cells)} cell{'s' * (len(cells) > 1)}, and {expected}"
        if table.is_log and len(cells) < table.min_width and not line.endswith("\n"):
            warn_of_truncated_row(table.path, number)
            return []
        raise InputError.at(table.path, cause, CORRECT_ROW, f"line {number}")

    def _split_log_row(self, line: str) -> list[str]:
        cells = _split_log_line(line, self._delimiter)
        if self._delimiter is None and 0 < len(cells) < self._table.width <= line.count("\t") + 1:
            return _split_log_line(line, "\t")  # which keeps the empty cells
        return cells

    def _split_named_row(self, line: str, number: int) -> list[str]:
        """Cells may be names such as "door #2", so a # starts a comment only before or after a whole row."""
        if is_comment(line, ("#",)):
            if self._is_whole_row(line):
                self._commented_rows.append(number)
            return []
        before, _, comment = line.rstrip("\n").partition(" #")
        if comment and self._is_whole_row(before):
            line = before
        return [] if CODE_FENCE.match(line) else split_cells(line.rstrip("\n"), self._delimiter)

    def _is_whole_row(self, text: str) -> bool:
        return len(text.split(self._delimiter)) >= self._table.min_width and bool(
            _ENDS_IN_NUMBER.search(text)
        )

    def _parse_cell(self, cells: list[str], index: int, column: Column, line: int) -> Any:
        cell = cells[index] if index < len(cells) else ""
        try:
            if self._table.is_log:
                return "nan" if MISSING.fullmatch(cell) else self._numbers.decimal(cell, line)
            if column.kind == "text":
                return parse_name(cell)
            if column.kind == "stamp":
                return self._stamps[column.name](self._numbers.decimal(cell, line))
            if column.kind == "integer":
                return self._numbers.integer(cell, line)
            return math.nan if column.optional and not cell else self._numbers.number(cell, line)
        except ValueError as error:
            cause, fix, *_ = *error.args, CORRECT_ROW
            raise InputError.at(self._table.path, cause, fix, f"line {line}, column {column.name}") from None


def _parse_clean_name(cell: str) -> str:
    if '"' in cell:
        raise ValueError("NumPy keeps the quotes of a cell that starts with a space")
    return parse_name(normalise_text(cell).strip())


def _are_units(cells: list[str]) -> bool:
    words = {cell.strip("[]()-").lower() for cell in cells} - {""}
    return words <= {*TIME_UNITS, *LENGTH_UNITS, "px", "deg", "rad"}


def _split_log_line(line: str, delimiter: str | None) -> list[str]:
    """Split a line of a log without its comment. Raises csv.Error for a quote that is not closed."""
    if is_comment(line, (*COMMENT_MARKS, "```")):
        return []
    line = _TRAILING_COMMENT.sub("", line).rstrip("\n")
    if delimiter is None and "\t" in line and ('"' in line or _ONE_CELL_THEN_TABS.fullmatch(line)):
        delimiter = "\t"
    return split_cells(line, delimiter)


def _probe_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line of a log that may be anything, such as a title with a stray quote."""
    try:
        return _split_log_line(normalise_text(line), delimiter)
    except csv.Error:
        return [line]


def _find_first_row(path: AnyPath, lines: list[str], min_cells: int) -> tuple[int, str | None]:
    """Return the index of the first row, and the delimiter that splits it into the most values."""
    titles = 0
    for index, line in enumerate(lines):
        splits = {delimiter: _probe_cells(line, delimiter) for delimiter in (";", ",", None)}
        counts = {key: _count_values(cells) for key, cells in splits.items() if _is_row(cells, min_cells)}
        if counts:
            return index, max(counts, key=lambda delimiter: (counts[delimiter], delimiter is None))
        titles += bool(splits[None])
        if titles > MAX_TITLE_ROWS:
            cause = f"there are no rows of numbers within the limit of {MAX_TITLE_ROWS} title rows"
            raise InputError.at(path, cause, "Check that this is the right file, or remove the titles.")
    is_empty = not any(normalise_text(line).strip() for line in lines)
    cause = "the file is empty" if is_empty else "there are no rows of numbers in this file"
    raise InputError.at(path, cause, "Check that this is the right file, and that it was written in full.")


def _include_damaged_rows(lines: list[str], start: int, delimiter: str | None) -> int:
    """Move `start` up over lines that begin like the first row, so that they are refused and not skipped."""
    length = len(_probe_cells(lines[start], delimiter)[0])
    for index in reversed(range(start)):
        if cells := trim_cells(_probe_cells(lines[index], delimiter)):
            first = cells[0]
            is_similar = abs(len(first) - length) <= 1 or _STAMP.fullmatch(first)
            if not (is_similar and _DAMAGED_NUMBER.fullmatch(first) and sum(map(str.isalpha, first)) < 2):
                break
            start = index
    return start


def _is_row(cells: list[str], min_cells: int) -> bool:
    """Tell a row, which may hold a name or be damaged, from a title, which may hold a number."""
    if min_cells == 1 and cells and _STAMP.fullmatch(cells[0]):
        return True  # a list of stamps, perhaps with file names
    filled = [cell for cell in cells if cell]
    values = _count_values(filled)
    starts_like_row = values > 1 and _NUMBER.fullmatch(cells[0]) is not None
    mostly_values = values >= max(2 * (len(filled) - values), 1)
    return len(cells) >= min_cells and (starts_like_row or mostly_values)


def _count_values(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell) or MISSING.fullmatch(cell)) for cell in cells)
