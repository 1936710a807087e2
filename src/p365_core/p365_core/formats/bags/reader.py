"""Reading the messages of a ROS 1 or ROS 2 bag, and the fixed transforms in its tf tree.

Each storage file is opened by itself. A ROS 2 bag's metadata.yaml often disagrees with its files about
types or QoS, and rosbags, given the folder, then skips those topics silently.
"""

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
from p365_core.formats.bags.recovery import Channel, RecoveredFile, write_ahead_log, zstd
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import NO_ROOM, InputError, P365Error
from p365_core.runtime.warnings import warn

TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
MAX_FIXED_CHANGE = 1e-6  # in each coordinate of the position or quaternion of a tf link that counts as fixed

_READ_PACKAGES = ("std_msgs/", "geometry_msgs/", "nav_msgs/", "sensor_msgs/", "tf2_msgs/")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # no CDR message starts so
_REPAIR = "Copy it again, or repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."

# By child frame: its parent, and x y z qx qy qz qw in the parent. None for a link that ever changes.
_FixedLinks = dict[str, tuple[str, tuple[float, ...]] | None]


@dataclass(frozen=True)
class Topic:
    """A topic and its number of messages. `type` is spelt as in ROS 2: sensor_msgs/msg/Image."""

    name: str
    type: str
    count: int


@dataclass(frozen=True, eq=False)
class Message:
    """A message, with the recorder's clock in ns. Calling `decode` deserialises its fields.

    Calling `cdr` gives its bytes as ROS 2 sends them.
    """

    topic: str
    received: int
    decode: Callable[[], Any]
    cdr: Callable[[], bytes]


def header_stamp(content: Any) -> int:
    """Return a decoded message's header stamp in nanoseconds."""
    return int(content.header.stamp.sec) * SECOND + int(content.header.stamp.nanosec)


def pose_values(position: Any, quaternion: Any) -> tuple[float, ...]:
    """Return x y z qx qy qz qw from a message's Point or Vector3 and its Quaternion."""
    return position.x, position.y, position.z, quaternion.x, quaternion.y, quaternion.z, quaternion.w


class Bag:
    """A .bag, .db3 or .mcap file, or a ROS 2 bag's folder. An intact one holds no file open between reads.

    A file that was cut short gives the messages that are whole, with a warning.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.topics: dict[str, Topic] = {}
        with _as_input_error(self.path):
            if not self.path.exists() or not is_bag(self.path):
                fix = "Give a .bag, .db3 or .mcap file, or a ROS 2 bag's folder."
                raise InputError.at(path, "there is no ROS bag here", fix)
            files, declared = storage_files(self.path)
            self._ros1 = files[0].name.endswith((".bag", ".active"))
            self._files = {file: self._openable(file) for file in files}
        self._recovered: dict[Path, RecoveredFile] = {}
        faults: dict[Path, InputError] = {}
        self._topics_in = {file: self._index_file(file, faults) for file in files}
        total = sum(topic.count for topic in self.topics.values())
        if faults and not total:
            raise next(iter(faults.values()))
        for file, recovered in self._recovered.items():
            message = f"The {len(recovered)} whole messages that it holds are read."
            warn("bag_truncated", f"{file} was cut short or never closed. {message}")
        if declared is not None and total < declared:
            warn(
                "bag_incomplete",
                f"{path}: the bag holds {total} of the {declared} messages that it declares.",
            )

    def messages(self, topics: Collection[str] | None = None) -> Generator[Message, None, None]:
        """Yield the messages of these topics, or of all, in the order received. Reads may overlap."""
        wanted = set(self.topics if topics is None else topics)
        for file in self._files:
            if wanted & self._topics_in[file]:
                with self._open(file) as reader:
                    yield from self._read(reader, wanted)

    def first(self, topics: Collection[str]) -> dict[str, Any]:
        """Return the decoded first message of each of these topics that has one."""
        contents: dict[str, Any] = {}
        for file in self._files:
            if wanted := (set(topics) & self._topics_in[file]) - set(contents):
                with self._open(file) as reader:
                    for topic in wanted:
                        with closing(self._read(reader, {topic})) as messages:
                            contents[topic] = next(messages).decode()
        return contents

    def _read(self, reader: Any, topics: set[str]) -> Generator[Message, None, None]:
        connections = [connection for connection in reader.connections if connection.topic in topics]
        for connection, received, data in reader.messages(connections):
            decode = partial(self._decode, connection, data)
            yield Message(connection.topic, received, decode, partial(self._cdr, data))

    def _cdr(self, data: bytes) -> bytes:
        if self._ros1:
            raise InputError.at(self.path, "this is a ROS 1 bag", "Convert it with rosbags-convert.")
        return bytes(zstd.decompress(data) if data[:4] == _ZSTD_MAGIC else data)

    def _decode(self, connection: Connection | Channel, data: bytes) -> Any:
        name, definition = _type_name(connection), connection.msgdef
        try:
            if self._ros1:
                return _embedded_types(name, definition.data, definition.format).deserialize_ros1(data, name)
            types = _standard_types()
            if name not in types.types:
                types = _embedded_types(name, definition.data, definition.format)
            return types.deserialize_cdr(zstd.decompress(data) if data[:4] == _ZSTD_MAGIC else data, name)
        except Exception as error:  # rosbags passes on whatever its generated code raises
            cause = f"a {name} message cannot be decoded ({_first_line(error)})"
            raise InputError.at(self.path, cause, "Use another topic.", connection.topic) from error

    def _index_file(self, file: Path, faults: dict[Path, InputError]) -> set[str]:
        """Add one file's topics to the bag's, recovering it if need be. Returns those that have messages."""
        connections: Sequence[Connection | Channel] | None = None
        try:
            if not write_ahead_log(file):  # rosbags would ignore the messages in the log
                with self._open(file) as reader:
                    if not all(isinstance(n, str) for c in reader.connections for n in (c.topic, c.msgtype)):
                        raise ValueError("a topic's name or type is not text")  # SQLite lets it be anything
                    connections = list(reader.connections)
        except InputError as fault:
            faults[file] = fault
        if connections is None:
            with _as_input_error(file):
                self._recovered[file] = RecoveredFile(file if write_ahead_log(file) else self._files[file])
            connections = self._recovered[file].connections
        for connection in connections:
            before = self.topics.get(connection.topic)
            count = connection.msgcount + (before.count if before else 0)
            self.topics[connection.topic] = Topic(connection.topic, _type_name(connection), count)
        return {connection.topic for connection in connections if connection.msgcount}

    @contextmanager
    def _open(self, file: Path) -> Iterator[Any]:
        with _as_input_error(file):
            if file in self._recovered:
                yield self._recovered[file]
            else:
                with (rosbag1 if self._ros1 else rosbag2).Reader(self._files[file]) as reader:
                    yield reader

    def _openable(self, file: Path) -> Path:
        """Return the file, or an unpacked copy or a link that rosbags can open."""
        if file.suffix == ".zstd":
            with _as_input_error(file):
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
    """Unpack a zstd file. If the source was cut short, then so is the target."""
    try:
        with zstd.open(source) as packed, target.open("wb") as unpacked, suppress(EOFError, zstd.ZstdError):
            while block := packed.read1(2**20):
                unpacked.write(block)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        cause = f"there is no room to unpack it in {tempfile.gettempdir()}"
        raise InputError.at(source, cause, "Free some space, or set TMPDIR to another disk.") from None


@contextmanager
def _as_input_error(file: Path) -> Iterator[None]:
    try:
        yield
    except P365Error:
        raise
    except Exception as error:  # a damaged file surfaces as anything from AssertionError to struct.error
        raise InputError.at(file, f"this bag cannot be read ({_first_line(error)})", _REPAIR) from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__


def _type_name(connection: Connection | Channel) -> str:
    name = connection.msgtype
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


@cache
def _standard_types() -> Typestore:
    """Return the built-in types, since bags from before Iron carry no definitions."""
    return get_typestore(Stores.ROS2_HUMBLE)


@cache
def _embedded_types(name: str, text: str, language: MessageDefinitionFormat) -> Typestore:
    """Parse a bag's own definition into a store of its own, so that a bad one spoils no other topic."""
    if not text:
        raise ValueError("the bag does not define this type")
    store = get_typestore(Stores.EMPTY)
    if language == MessageDefinitionFormat.IDL:
        for part in text.split("=" * 80 + "\n")[1:]:
            store.register(get_types_from_idl(part.partition("\n")[2]))
    else:
        store.register(get_types_from_msg(text, name))
    _check_standard_fields(store)
    return store


def _check_standard_fields(store: Typestore) -> None:
    """Raise ValueError unless types that are named as standard ones have the fields that readers expect."""
    for name, (_, fields) in store.fielddefs.items():
        standard = "tf2_msgs/msg/TFMessage" if name in TF_TYPES else name
        if standard.startswith(_READ_PACKAGES) and standard in _standard_types().fielddefs:
            # ROS 1 spells CameraInfo's matrices in capitals.
            given = {(field.lower() if len(field) == 1 else field, kind) for field, kind in fields}
            if not given >= set(_standard_types().fielddefs[standard][1]):
                raise ValueError(f"the bag's definition of {name} is not ROS's")


def fixed_transforms(bag: Bag, frames: Sequence[str]) -> Floats | None:
    """Return `first_from_frame` (n, 4, 4), or None unless fixed tf links join all the `frames`.

    Some drivers repeat fixed transforms on /tf, so that is read too if /tf_static is not enough.
    """
    links: _FixedLinks = {}
    tf_topics = [topic.name for topic in bag.topics.values() if topic.type in TF_TYPES]
    for suffix in ("tf_static", "tf"):
        for message in bag.messages([name for name in tf_topics if name.split("/")[-1] == suffix]):
            for stamped in message.decode().transforms:
                _add_link(links, stamped)
        tree = FrameTree(history=0)
        for child, link in links.items():
            if link:
                tree.add(link[0], child, poses.from_values(link[1]), None)
        first_from_frame = [tree.lookup(frames[0].lstrip("/"), frame.lstrip("/"), None) for frame in frames]
        if all(pose is not None for pose in first_from_frame):
            return np.array(first_from_frame)
    return None


def _add_link(links: _FixedLinks, stamped: Any) -> None:
    parent, child = stamped.header.frame_id.lstrip("/"), stamped.child_frame_id.lstrip("/")
    values = pose_values(stamped.transform.translation, stamped.transform.rotation)
    if first := links.setdefault(child, (parent, values)):
        is_same = all(abs(a - b) < MAX_FIXED_CHANGE for a, b in zip(first[1], values, strict=True))
        if first[0] != parent or not is_same or not any(values[3:]):
            links[child] = None
