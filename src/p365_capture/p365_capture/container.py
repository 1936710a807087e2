"""Opening a video or a sound file with FFmpeg."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import av

from p365_core.runtime.errors import InputError


@contextmanager
def open_container(path: Path, kind: str, fix: str) -> Iterator[Any]:
    """FFmpeg's errors, the block's too, say that the file cannot be read as `kind`."""
    try:
        # The prefix keeps a colon in a name from being read as a protocol, and a playlist off the network.
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{path}", container_options=options, metadata_errors="replace") as container:
            yield container
    except av.FFmpegError as error:
        if _lacks_index(path):
            cause = f"cannot be read as {kind}: it was cut short or never closed, and has lost its index"
            fix = "Copy it again, or rebuild the index with untrunc and a whole video from the same camera."
            raise InputError.at(path, cause, fix) from error
        raise InputError.at(path, f"cannot be read as {kind} ({error.strerror})", fix) from error


def _lacks_index(path: Path) -> bool:
    """Whether this is an MP4 whose frames come first, since the index then comes last."""
    with path.open("rb") as file:
        head = file.read(4096)
    return head[4:8] == b"ftyp" and b"mdat" in head and b"moov" not in head
