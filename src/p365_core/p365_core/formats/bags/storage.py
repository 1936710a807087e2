"""rosbags' writer, extended so that a bag can be made safe on the disk while it is being written."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.rosbag2.storage_mcap import McapWriter
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Writer


class _SqliteStorage(Sqlite3Writer):
    """Opens the file by its path. rosbags uses an unquoted URI, in which one of ?#% names another file."""

    def __init__(self, path: Path, _compression: Any) -> None:
        self.path = path / f"{path.name}.db3"
        self.conn = sqlite3.connect(self.path)
        self.conn.executescript(f"BEGIN; {self.SQLITE_SCHEMA} COMMIT;")
        self.cursor = self.conn.cursor()
        self._has_log = False

    def commit(self) -> None:
        """From the first commit on there is a write-ahead log, so no cut can damage what is committed."""
        self.conn.commit()
        if not self._has_log:
            self.conn.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;")
            self._has_log = True

    def close(self, version: int, metadata: str) -> None:
        if self._has_log:  # or the bag could not be read from a read-only disk
            self.conn.executescript("PRAGMA journal_mode=DELETE;")
        super().close(version, metadata)


class _McapStorage(McapWriter):
    def commit(self) -> None:
        if self.chunk.bio.tell():
            self.close_chunk()
        self.bio.flush()
        os.fsync(self.bio.fileno())


class BagWriter(Writer):
    """A writer of ROS 2 bags that can `commit`."""

    STORAGE_PLUGINS = {StoragePlugin.SQLITE3: _SqliteStorage, StoragePlugin.MCAP: _McapStorage}  # noqa: RUF012

    def commit(self) -> None:
        """Flush the messages so far to the disk, where they survive a kill or a loss of power."""
        cast(_SqliteStorage | _McapStorage, self.storage).commit()


@contextmanager
def new_bag(folder: Path, storage: str = "sqlite3") -> Iterator[BagWriter]:
    """Create a bag in `sqlite3` or `mcap`. It is of version 8, since Humble cannot parse version 9's QoS."""
    try:
        with BagWriter(folder, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
            yield writer
    except sqlite3.OperationalError as error:  # such as a full disk
        raise OSError(str(error)) from error
