"""The messages of a ROS 1 or ROS 2 bag.

Each storage file is opened by itself. A ROS 2 bag's metadata.yaml often disagrees with them about
types or QoS, and rosbags, given the folder, then skips those topics without a word.

MERGED: The fixed part of a bag's tf tree.
"""

from __future__ import annotations

import logging
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from p365_core.formats.bags.files import is_bag, storage_files
from p365_core.formats.bags.recovery import Channel, Salvaged, log_of, zstd
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import NO_ROOM, InputError, P365Error

logger = logging.getLogger(__name__)

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # no CDR message starts so
_REPAIR = "Copy it again, or repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."


@dataclass(frozen=True)
class Topic:
    """`type` is spelt as in ROS 2: sensor_msgs/msg/Image."""

    name: str
    type: str
    count: int


@dataclass(frozen=True, eq=False)
class Message:
    """`received` is the recorder's clock in nanoseconds. `decode()` gives the message's fields."""

    topic: str
    received: int
    decode: Callable[[], Any]


def header_stamp(content: Any) -> int:
    return int(content.header.stamp.sec) * SECOND + int(content.header.stamp.nanosec)


class Bag:
    """A .bag, .db3 or .mcap file, or a ROS 2 bag's folder. A sound one holds no file open between reads.

    A file that was cut short gives the messages that are whole, with a warning.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.topics: dict[str, Topic] = {}
        with _reading(self.path):
            if not self.path.exists() or not is_bag(self.path):
                fix = "Give a .bag, .db3 or .mcap file, or a ROS 2 bag's folder."
                raise InputError.at(path, "there is no ROS bag here", fix)
            files, declared = storage_files(self.path)
            self._ros1 = files[0].name.endswith((".bag", ".active"))
            self._files = {file: self._readable(file) for file in files}
        self._salvaged: dict[Path, Salvaged] = {}
        faults: dict[Path, InputError] = {}
        self._held = {file: self._count(file, faults) for file in files}
        found = sum(topic.count for topic in self.topics.values())
        if faults and not found:
            raise next(iter(faults.values()))
        for file, remains in self._salvaged.items():
            logger.warning(
                "%s was cut short or never closed. The %d whole messages that it holds are read.",
                file,
                len(remains),
            )
        if declared is not None and found < declared:
            logger.warning("%s: the bag holds %d of the %d messages that it declares.", path, found, declared)

    def messages(self, topics: Collection[str] | None = None) -> Generator[Message, None, None]:
        """The messages of these topics, or of all, as they were received. Several reads may run at once."""
        wanted = set(self.topics if topics is None else topics)
        for file in self._files:
            if wanted & self._held[file]:
                with self._open(file) as reader:
                    yield from self._read(reader, wanted)

    def first(self, topics: Collection[str]) -> dict[str, Any]:
        """The decoded first message of each of these topics that has one."""
        found: dict[str, Any] = {}
        for file in self._files:
            if wanted := (set(topics) & self._held[file]) - set(found):
                with self._open(file) as reader:
                    for topic in wanted:
                        with closing(self._read(reader, {topic})) as messages:
                            found[topic] = next(messages).decode()
        return found

    def _read(self, reader: Any, topics: set[str]) -> Generator[Message, None, None]:
        connections = [connection for connection in reader.connections if connection.topic in topics]
        for connection, received, data in reader.messages(connections):
            yield Message(connection.topic, received, partial(self._decode, connection, data))

    def _decode(self, connection: Connection | Channel, data: bytes) -> Any:
        name, definition = _type_name(connection), connection.msgdef
        try:
            if self._ros1:
                return _own_types(name, definition.data, definition.format).deserialize_ros1(data, name)
            known = name in _standard_types().types
            types = _standard_types() if known else _own_types(name, definition.data, definition.format)
            return types.deserialize_cdr(zstd.decompress(data) if data[:4] == _ZSTD_MAGIC else data, name)
        except Exception as error:  # rosbags passes on whatever its generated code raises
            cause = f"a {name} message cannot be decoded ({_brief(error)})"
            raise InputError.at(self.path, cause, "Use another topic.", connection.topic) from error

    def _count(self, file: Path, faults: dict[Path, InputError]) -> set[str]:
        """Add one file's topics to the bag's, and return those that have messages in it."""
        connections: Sequence[Connection | Channel] | None = None
        try:
            if not log_of(file):  # rosbags would pass over the log
                with self._open(file) as reader:
                    connections = list(reader.connections)
        except InputError as fault:
            faults[file] = fault
        if connections is None:
            with _reading(file):
                self._salvaged[file] = Salvaged(file if log_of(file) else self._files[file])
            connections = self._salvaged[file].connections
        for connection in connections:
            before = self.topics.get(connection.topic)
            count = connection.msgcount + (before.count if before else 0)
            self.topics[connection.topic] = Topic(connection.topic, _type_name(connection), count)
        return {connection.topic for connection in connections if connection.msgcount}

    @contextmanager
    def _open(self, file: Path) -> Iterator[Any]:
        with _reading(file):
            if file in self._salvaged:
                yield self._salvaged[file]
            else:
                with (rosbag1 if self._ros1 else rosbag2).Reader(self._files[file]) as reader:
                    yield reader

    def _readable(self, file: Path) -> Path:
        """The file, or a stand-in for it that rosbags can open."""
        if file.suffix == ".zstd":
            with _reading(file):
                _decompress(file, self._scratch / file.stem)
            return self._scratch / file.stem
        if file.suffix == ".db3" and set(str(file)) & set("?#%"):  # rosbags puts the path in a URI, unquoted
            link = Path(tempfile.mkdtemp(dir=self._scratch)) / "bag.db3"
            link.symlink_to(file.absolute())
            return link
        return file

    @cached_property
    def _scratch(self) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="p365-bag-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder


def _decompress(source: Path, target: Path) -> None:
    """If the source was cut short, then so is the target."""
    try:
        with zstd.open(source) as packed, target.open("wb") as plain, suppress(EOFError, zstd.ZstdError):
            while block := packed.read1(2**20):
                plain.write(block)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        cause = f"there is no room to unpack it in {tempfile.gettempdir()}"
        raise InputError.at(source, cause, "Free some space, or set TMPDIR to another disk.") from None


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except P365Error:
        raise
    except Exception as error:  # a damaged file surfaces as anything from AssertionError to struct.error
        raise InputError.at(file, f"this bag cannot be read ({_brief(error)})", _REPAIR) from error


def _brief(error: Exception) -> str:
    return str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__


def _type_name(connection: Connection | Channel) -> str:
    name = connection.msgtype
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


@cache
def _standard_types() -> Typestore:
    """Bags from before Iron carry no definitions."""
    return get_typestore(Stores.ROS2_HUMBLE)


@cache
def _own_types(name: str, text: str, language: MessageDefinitionFormat) -> Typestore:
    """A store for one type, so that a definition which cannot be parsed spoils no other topic."""
    if not text:
        raise ValueError("the bag does not define this type")
    store = get_typestore(Stores.EMPTY)
    if language == MessageDefinitionFormat.IDL:
        for part in text.split("=" * 80 + "\n")[1:]:
            store.register(get_types_from_idl(part.partition("\n")[2]))
    else:
        store.register(get_types_from_msg(text, name))
    return store


TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

# By child frame: its parent, and position and quaternion in it. None where those ever change.
Links = dict[str, tuple[str, tuple[float, ...]] | None]


def fixed_transforms(bag: Bag, frames: Sequence[str]) -> Floats | None:
    """`first_from_frame` (n, 4, 4), or None unless transforms that never change join all the frames.

    Some drivers repeat fixed transforms on /tf, so that is read too, if /tf_static is not enough.
    """
    links: Links = {}
    for suffix in ("tf_static", "tf"):
        topics = [
            t.name for t in bag.topics.values() if t.type in TF_TYPES and t.name.split("/")[-1] == suffix
        ]
        for message in bag.messages(topics):
            for stamped in message.decode().transforms:
                _add(links, stamped)
        roots, root_from_frame = zip(*(_climb(links, frame.lstrip("/")) for frame in frames), strict=True)
        if len(set(roots)) == 1:
            return np.asarray(poses.invert(root_from_frame[0]) @ np.array(root_from_frame))
    return None


def _add(links: Links, stamped: Any) -> None:
    move, turn = stamped.transform.translation, stamped.transform.rotation
    parent, values = (
        stamped.header.frame_id.lstrip("/"),
        (move.x, move.y, move.z, turn.x, turn.y, turn.z, turn.w),
    )
    child = stamped.child_frame_id.lstrip("/")
    before = links.setdefault(child, (parent, values))
    if before and not (
        before[0] == parent and all(abs(a - b) < 1e-6 for a, b in zip(before[1], values, strict=True))
    ):
        links[child] = None
    if not any(values[3:]):
        links[child] = None


def _climb(links: Links, frame: str) -> tuple[str, Floats]:
    """The highest frame to which this one is fixed, and its pose there."""
    root_from_frame, seen = np.eye(4), {frame}
    while (link := links.get(frame)) and link[0] not in seen:
        frame, values = link
        seen.add(frame)
        root_from_frame = (
            poses.compose(poses.rotation_from_quaternion(values[3:]), values[:3]) @ root_from_frame
        )
    return frame, root_from_frame
