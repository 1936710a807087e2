"""Splitting a line into cells, and parsing one cell as a number, a timestamp or a name.

A bad cell raises ValueError, whose arguments are the cause and optionally the next step. The table parser
adds the file, the line and the column.
"""

import csv
import math
import re
from decimal import Decimal

from p365_core.formats.text.files import SAVE_AS_UTF8, UNDECODED, short_repr
from p365_core.geometry.stamps import SECOND

COMMENT_MARKS = ("#", "%", "//")
MAX_EXACT_INTEGER = 2**53  # in a float
# Values such as #N/A and #REF!, which must not pass for comments.
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|[A-Z]{3,8}[!?])(?=$|[,;\t\"]| +[-+#0-9])")
# An empty cell, or NaN as C, Python, pandas, R and Microsoft's C library spell it.
MISSING = re.compile(r"|[-+]?(nan(\(\w*\))?|inf(inity)?|1\.#[a-z]+0*)|#?n/?a|<na>|null|none", re.IGNORECASE)

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]{1,3})?")
_GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}([., ']\d{3})+([.,]\d*)?")
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_INT64_LIMIT = 2**63


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into stripped, unquoted cells. A delimiter of None means runs of spaces.

    Raises csv.Error for a quote that is not closed.
    """
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    unpadded = re.sub(f'" +(?={delimiter or "$"}|$)', '"', line.strip(" \n"))
    rows = csv.reader([unpadded], delimiter=delimiter or " ", skipinitialspace=True, strict=True)
    return [cell.strip() for cell in next(rows)]


def trim_cells(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def is_comment(line: str, marks: tuple[str, ...]) -> bool:
    """Whether a line starts with one of `marks`, possibly indented or inside a quoted cell."""
    start = line.lstrip(' \t"')
    return start.startswith(marks) and not SPREADSHEET_ERROR.match(start)


class NumberParser:
    """Parses one file's numbers, which may have decimal points or decimal commas, but not both.

    `decimal_mark` is empty until a number shows it. `ambiguous` is the line and text of the first number
    like 1,234, for as long as nothing in the file proves that its comma marks decimals.
    """

    def __init__(self, delimiter: str | None) -> None:
        self.decimal_mark = ""
        self.ambiguous: tuple[int, str] | None = None
        self._comma_is_decimal = delimiter == ";"

    def decimal(self, cell: str, line: int) -> str:
        """Check a number, and return its text with a decimal point."""
        if not _NUMBER.fullmatch(cell):
            if _GROUPED_NUMBER.fullmatch(cell):
                cause = f"{short_repr(cell)} has thousands separators"
                raise ValueError(cause, "Save the numbers without them.")
            raise ValueError(f"{short_repr(cell)} is not a number" if cell else "the cell is empty")
        earlier = self.decimal_mark
        mark = "," if "," in cell else "." if "." in cell else earlier
        if earlier not in ("", mark):
            cause = (
                f"{short_repr(cell)} has {mark!r} where earlier numbers have {earlier!r} as the decimal mark"
            )
            raise ValueError(cause, "Use one decimal mark, and no thousands separators.")
        self.decimal_mark = mark
        if "," in cell and not self._comma_is_decimal:
            self._comma_is_decimal = not _AMBIGUOUS_COMMA.fullmatch(cell)
            self.ambiguous = None if self._comma_is_decimal else self.ambiguous or (line, cell)
        return cell.replace(",", ".")

    def number(self, cell: str, line: int) -> float:
        """Parse a finite number."""
        value = float(self.decimal(cell, line))
        if not math.isfinite(value):
            raise ValueError(f"{short_repr(cell)} is too large")
        return value

    def integer(self, cell: str, line: int) -> int:
        """Parse a whole number, which may be written as 7.0 or 7e0."""
        value = self.number(cell, line)
        if not value.is_integer() or abs(value) >= MAX_EXACT_INTEGER:
            raise ValueError(f"{short_repr(cell)} is not a whole number")
        return int(value)


def exact_nanoseconds(text: str, unit_ns: int) -> int:
    """Convert a timestamp in units of `unit_ns` in decimal arithmetic, since a float holds too few digits."""
    return round(Decimal(text) * unit_ns)


class StampParser:
    """Converts the timestamps of one column to nanoseconds as they are read.

    Without `unit_ns` they are seconds, unless they are integers too large for any unit but nanoseconds.
    """

    def __init__(self, unit_ns: int | None) -> None:
        self._unit_ns = unit_ns
        self._inferred_ns: int | None = None

    def __call__(self, text: str) -> int:
        """Convert one timestamp, which has a decimal point if it has a fraction."""
        if "," in text or not _NUMBER.fullmatch(text):
            raise ValueError(f"{short_repr(text)} is not a number")
        if "e" in text.lower() and (value := Decimal(text)).adjusted() >= 9 > len(value.as_tuple().digits):
            cause = f"{short_repr(text)} has lost its last digits, as happens in a spreadsheet"
            raise ValueError(cause, "Export the stamps again, as text.")
        stamp = exact_nanoseconds(text, self._unit_ns or self._infer_unit(text))
        if abs(stamp) >= _INT64_LIMIT:
            unit = "the header's unit" if self._unit_ns else "seconds"
            fix = "Name the unit in the header, such as stamp [ms], stamp [us] or stamp [ns]."
            raise ValueError(f"{short_repr(text)} is too large for a time in {unit}", fix)
        return stamp

    def _infer_unit(self, text: str) -> int:
        overflows_as_microseconds = text.isdigit() and exact_nanoseconds(text, 1000) >= _INT64_LIMIT
        unit_ns = 1 if overflows_as_microseconds else SECOND
        if self._inferred_ns not in (None, unit_ns):
            cause = f"{short_repr(text)} is in another unit than the stamps above it"
            raise ValueError(cause, "Use one unit.")
        self._inferred_ns = unit_ns
        return unit_ns


def parse_name(cell: str) -> str:
    """Return a cell that names something, after checking that it is neither empty nor damaged."""
    if not cell:
        raise ValueError("the cell is empty")
    if SPREADSHEET_ERROR.match(cell):
        raise ValueError(f"{short_repr(cell)} is a spreadsheet's error value")
    if UNDECODED in cell or "\0" in cell:
        raise ValueError(f"{short_repr(cell)} is not valid UTF-8 text", SAVE_AS_UTF8)
    return cell
