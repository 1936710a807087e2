"""A broken storage file, with as much of a rosbags reader's interface as `Bag` uses."""

import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from p365_core.bags.salvage.mcap import scan_mcap
from p365_core.bags.salvage.remains import Channel, Found
from p365_core.bags.salvage.ros1 import scan_ros1
from p365_core.bags.salvage.sqlite import index_sqlite

_BROKEN = ValueError, LookupError, struct.error


class Salvaged:
    """The messages up to the place where the file stops making sense."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._rows: list[Found] = []
        if file.suffix == ".db3":
            with suppress(*_BROKEN):
                self._rows = index_sqlite(file)
        counts = Counter(channel for channel, _, _ in self._scan())
        self.connections = [replace(channel, msgcount=count) for channel, count in counts.items()]

    def __len__(self) -> int:
        return sum(channel.msgcount for channel in self.connections)

    def messages(self, connections: Collection[Channel]) -> Iterator[tuple[Channel, int, bytes]]:
        topics = {channel.topic for channel in connections}
        return ((channel, time, data()) for channel, time, data in self._scan() if channel.topic in topics)

    def _scan(self) -> Iterator[Found]:
        if self._file.suffix == ".db3":
            yield from self._rows
            return
        with suppress(*_BROKEN):
            yield from (scan_mcap if self._file.suffix == ".mcap" else scan_ros1)(self._file)
