"""Timestamps, which are integer nanoseconds. Text is converted exactly, never through a float."""

from decimal import Decimal, InvalidOperation

SECOND = 1_000_000_000


def parse_seconds(text: str) -> int:
    """Nanoseconds from decimal seconds. Raises ValueError for anything but a finite number."""
    try:
        seconds = Decimal(text)
    except InvalidOperation:
        raise ValueError(f"{text!r} is not a number") from None
    if not seconds.is_finite() or seconds.copy_abs() >= 2**63 // SECOND:
        raise ValueError(f"{text!r} is not a time in seconds")
    return round(seconds * SECOND)


def format_seconds(stamp: int) -> str:
    """A stamp as decimal seconds with nine places."""
    seconds, nanoseconds = divmod(abs(int(stamp)), SECOND)
    return f"{'-' if stamp < 0 else ''}{seconds}.{nanoseconds:09d}"
