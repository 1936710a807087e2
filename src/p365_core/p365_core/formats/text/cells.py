"""The value of one cell. A ValueError's arguments are the cause and, perhaps, the next step."""

import math
import re
from decimal import Decimal

from p365_core.formats.text.files import SAVE_AS_UTF8, UNDECODED, short_repr
from p365_core.formats.text.header import TIME_UNITS
from p365_core.geometry.stamps import SECOND

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]{1,3})?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|[A-Z]{3,8}[!?])(?=$|[,;\t\"]| +[-+#0-9])")
_LIMIT = 2**63


class Numbers:
    """Reads one file's numbers, which may have decimal points or decimal commas, but not both."""

    def __init__(self, delimiter: str | None) -> None:
        self.mark = ""
        self._comma_is_decimal = delimiter == ";"
        self.doubt: tuple[int, str] | None = None  # the first 1,234 that nothing in the file explains

    def with_point(self, cell: str, line: int) -> str:
        if not _NUMBER.fullmatch(cell):
            if re.fullmatch(r"[-+]?\d{1,3}([., ']\d{3})+([.,]\d*)?", cell):
                raise ValueError(
                    f"{short_repr(cell)} has thousands separators", "Save the numbers without them."
                )
            raise ValueError(f"{short_repr(cell)} is not a number" if cell else "the cell is empty")
        mark = "," if "," in cell else "." if "." in cell else self.mark
        if self.mark not in ("", mark):
            cause = f"{short_repr(cell)} has {mark!r} where earlier numbers have {self.mark!r} as the decimal mark"
            raise ValueError(cause, "Use one decimal mark, and no thousands separators.")
        self.mark = mark
        if "," in cell and not self._comma_is_decimal:
            self._comma_is_decimal = not _COULD_BE_THOUSANDS.fullmatch(cell)
            self.doubt = None if self._comma_is_decimal else self.doubt or (line, cell)
        return cell.replace(",", ".")

    def number(self, cell: str, line: int) -> float:
        value = float(self.with_point(cell, line))
        if not math.isfinite(value):
            raise ValueError(f"{short_repr(cell)} is too large")
        return value

    def integer(self, cell: str, line: int) -> int:
        value = self.number(cell, line)
        if not value.is_integer() or abs(value) >= 2**53:
            raise ValueError(f"{short_repr(cell)} is not a whole number")
        return int(value)


class Stamps:
    """Converts one column to nanoseconds, exactly.

    Without a unit, stamps are seconds, unless they are integers too large for any unit but nanoseconds.
    """

    def __init__(self, unit: str) -> None:
        self._factor = TIME_UNITS.get(unit)
        self._bare_nanoseconds: bool | None = None

    def __call__(self, text: str) -> int:
        if "," in text or not _NUMBER.fullmatch(text):
            raise ValueError(f"{short_repr(text)} is not a number")
        value = Decimal(text)
        if "e" in text.lower() and value.adjusted() >= 9 > len(value.as_tuple().digits):
            cause = f"{short_repr(text)} has lost its last digits, as happens in a spreadsheet"
            raise ValueError(cause, "Export the stamps again, as text.")
        stamp = round(value * (self._factor or self._guess_factor(text, value)))
        if abs(stamp) >= _LIMIT:
            fix = "Name the unit in the header, such as stamp [ms], stamp [us] or stamp [ns]."
            unit = "the header's unit" if self._factor else "seconds"
            raise ValueError(f"{short_repr(text)} is too large for a time in {unit}", fix)
        return stamp

    def _guess_factor(self, text: str, value: Decimal) -> int:
        nanoseconds = text.isdigit() and value * 1000 >= _LIMIT
        if self._bare_nanoseconds not in (None, nanoseconds):
            raise ValueError(
                f"{short_repr(text)} is in another unit than the stamps above it", "Use one unit."
            )
        self._bare_nanoseconds = nanoseconds
        return 1 if nanoseconds else SECOND


def name(cell: str) -> str:
    if not cell:
        raise ValueError("the cell is empty")
    if SPREADSHEET_ERROR.match(cell):
        raise ValueError(f"{short_repr(cell)} is a spreadsheet's error value")
    if UNDECODED in cell or "\0" in cell:
        raise ValueError(f"{short_repr(cell)} is not valid UTF-8 text", SAVE_AS_UTF8)
    return cell
