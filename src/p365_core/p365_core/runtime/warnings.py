"""Keeping the warnings of one piece of work, for its result."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGES = ("p365_core", "p365_capture", "p365_gt", "p365_calib", "p365_eval", "p365_dataset")


@contextmanager
def collected(every_thread: bool = False) -> Iterator[list[str]]:
    """This thread's warnings, or those of `every_thread`. They are still logged."""
    messages: list[str] = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (every_thread or record.thread == thread) and record.getMessage() not in messages:
                messages.append(record.getMessage())

    handler, loggers = Collector(logging.WARNING), list(map(logging.getLogger, _PACKAGES))
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield messages
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


class FirstTime(logging.Filter):
    """Passes each message once: a file that is read twice gives its warnings twice."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = (message := record.getMessage()) not in self._given
        self._given.add(message)
        return is_new
