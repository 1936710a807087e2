"""Recognising a motion-capture export, without importing its reader."""

import re
from functools import partial
from itertools import islice
from pathlib import Path

from p365_core.formats.table_header import MAX_TITLE_ROWS
from p365_core.formats.text import MAX_LINE, open_text, plain

_SIGNS = {"format version": "motive", "sub frame": "vicon", "no_of_frames": "qualisys"}
_SIGN = re.compile(r'[ "]*(format version|no_of_frames)[ "]*([,;\t])', re.IGNORECASE)
_VICON = re.compile(r'(sub frame)[ "]*([,;\t])', re.IGNORECASE)


def recognise_export(path: Path) -> tuple[str, str] | None:
    """The system that wrote the file, and its delimiter."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open_text(path) as file:
        for line in islice(iter(partial(file.readline, MAX_LINE), ""), MAX_TITLE_ROWS):
            if found := _SIGN.match(start := plain(line[:60])) or _VICON.search(start):
                return _SIGNS[found[1].lower()], found[2]
    return None
