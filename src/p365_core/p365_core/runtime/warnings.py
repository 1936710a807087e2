"""Warnings with stable codes, which reach a result whatever the logging level.

Code that meets something doubtful calls `warn`. A pipeline does its work inside `recorded()`, and puts
`warning_fields` of what was recorded into its summary. docs/warnings.md lists the codes.
"""

import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Notice(NamedTuple):
    """One warning. Scripts rely on the snake_case `code`; the `message` is for people, and may change."""

    code: str
    message: str


# The open `recorded` blocks: each one's list, and its thread or None for every thread.
_recorders: dict[object, tuple[list[Notice], int | None]] = {}
_lock = threading.Lock()
_silenced: ContextVar[bool] = ContextVar("silenced", default=False)


def warn(code: str, message: str) -> None:
    """Record a warning in every open `recorded` block, then log it under the calling module's name."""
    if _silenced.get():
        return
    notice = Notice(code, message)
    with _lock:
        for notices, thread in _recorders.values():
            if thread in (None, threading.get_ident()) and notice not in notices:
                notices.append(notice)
    caller = sys._getframe(1).f_globals.get("__name__")
    logging.getLogger(caller).log(logging.WARNING, message, extra={"code": code}, stacklevel=2)


@contextmanager
def recorded(every_thread: bool = False) -> Iterator[list[Notice]]:
    """Yield a list that gathers this thread's warnings, or those of `every_thread`, each once."""
    notices: list[Notice] = []
    key = object()
    with _lock:
        _recorders[key] = (notices, None if every_thread else threading.get_ident())
    try:
        yield notices
    finally:
        with _lock:
            del _recorders[key]


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings, for work on a trial input that is not the user's."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warning_fields(notices: Iterable[Notice]) -> dict[str, list[str]]:
    """A summary's `warnings` and `warning_codes`, in the same order and without repeats."""
    distinct = list(dict.fromkeys(notices))
    return {
        "warnings": [notice.message for notice in distinct],
        "warning_codes": [notice.code for notice in distinct],
    }


class FirstTime(logging.Filter):
    """A logging filter that passes each message once, since a file that is read twice warns twice."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        """Whether this message is new."""
        is_new = (message := record.getMessage()) not in self._given
        self._given.add(message)
        return is_new
