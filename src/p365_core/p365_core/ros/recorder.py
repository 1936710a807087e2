"""Recording live messages as a bag that survives a kill or a loss of power.

SQLite goes through rosbag2_py where it is installed, and else through rosbags. MCAP always goes through
rosbags, since rosbag2 cannot be made to flush a chunk.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from ament_index_python import get_package_share_directory
from rclpy.node import Node
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Image

from p365_core.ros.messages import compressed_message
from p365_core.ros.subscriptions import Subscription, type_name
from p365_core.runtime import atomic
from p365_core.runtime.errors import InputError

try:
    import rosbag2_py
except ImportError:
    rosbag2_py = None

_QUEUE_DEPTH = 2000  # messages of a topic that may wait in ROS; an IMU's come in bunches
_MAX_WAITING_BYTES = 2**26  # that may wait for the disk, before writing blocks
_COMMIT_PERIOD_S = 0.25


class _SerialisedMessage(NamedTuple):
    topic: str
    kind: type
    data: bytes
    stamp: int
    latched: bool


class Recorder:
    """Writes a ROS 2 bag in `sqlite3` or `mcap`, from any thread, and flushes it four times a second.

    The folder must not exist, so that a recording never replaces anything. A thread of its own does the
    writing, so a failure is raised by a later `write`, or by `close`.
    """

    def __init__(self, folder: str | os.PathLike[str], storage: str = "sqlite3") -> None:
        self.folder = Path(folder)
        if os.path.lexists(folder):
            raise InputError.at(folder, "this exists already", "Name a new folder for the bag.")
        self.counts: dict[str, int] = {}
        self._subscriptions: list[Subscription] = []
        self._waiting: deque[_SerialisedMessage] = deque()
        self._waiting_bytes, self._is_open, self._closing = 0, False, False
        self._error: Exception | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, args=[storage], name="bag", daemon=True)
        self._thread.start()
        with self._changed:
            self._changed.wait_for(lambda: self._is_open or self._closing)
        self._raise_failure()

    def write(self, topic: str, message: Any, stamp: int, latched: bool = False) -> None:
        """Add a message, to be played at `stamp`. A `latched` topic is played to late subscribers too."""
        self._add(_SerialisedMessage(topic, type(message), serialize_message(message), int(stamp), latched))

    def record(self, node: Node, topic: str, image_format: str = "") -> Subscription:
        """Write what is published on the topic from now on, at the time of the node's clock.

        With an `image_format`, jpeg or png, 8-bit images are compressed and go on TOPIC/compressed.
        """

        def write(data: bytes) -> None:
            now, kind, latched = node.get_clock().now().nanoseconds, subscription.kind, subscription.latched
            image = deserialize_message(data, Image) if image_format and kind is Image else None
            if image and (compressed := compressed_message(image, image_format)):
                self.write(f"{subscription.topic}/compressed", compressed, now, latched)
            else:
                self._add(_SerialisedMessage(subscription.topic, kind, data, now, latched))

        subscription = Subscription(node, topic, write, depth=_QUEUE_DEPTH, raw=True)
        self._subscriptions.append(subscription)
        return subscription

    def close(self) -> None:
        """Stop recording, and complete the bag. Later messages are dropped."""
        while self._subscriptions:
            self._subscriptions.pop().close()
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        self._raise_failure()

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(self, entry: _SerialisedMessage) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._closing or self._waiting_bytes < _MAX_WAITING_BYTES)
            self._raise_failure()
            if not self._closing:
                self._waiting.append(entry)
                self._waiting_bytes += len(entry.data)
                self.counts[entry.topic] = self.counts.get(entry.topic, 0) + 1
                self._changed.notify_all()

    def _raise_failure(self) -> None:
        error, self._error = self._error, None
        if isinstance(error, OSError | RuntimeError | sqlite3.Error):
            cause = f"the bag cannot be written: {error}"
            raise InputError.at(self.folder, cause, "Free some space, or name another folder.")
        if error:
            raise error

    def _run(self, storage: str) -> None:
        """SQLite may only be used by the thread that opened it."""
        try:
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            use_rosbag2 = rosbag2_py and storage == "sqlite3"
            writer = _Rosbag2Writer(self.folder) if use_rosbag2 else _RosbagsWriter(self.folder, storage)
            with closing(writer):
                writer.commit()
                for folder in (self.folder, self.folder.parent):
                    atomic.sync(folder)
                self._write_until_closed(writer)
            for path in (*self.folder.iterdir(), self.folder):
                atomic.sync(path)
        except Exception as error:
            with self._changed:
                self._error, self._closing = error, True
                self._changed.notify_all()

    def _write_until_closed(self, writer: _Rosbag2Writer | _RosbagsWriter) -> None:
        topics: set[str] = set()
        due: float | None = None  # when what has been written must be committed
        while True:
            with self._changed:
                self._is_open = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting or self._closing, due and due - time.monotonic())
                if self._closing and not self._waiting:
                    return
                entry = self._waiting.popleft() if self._waiting else None
                self._waiting_bytes -= len(entry.data) if entry else 0
            if entry:
                if entry.topic not in topics:
                    latched = entry.latched or entry.topic.endswith("/tf_static")
                    writer.add(entry.topic, type_name(entry.kind), latched)
                    topics.add(entry.topic)
                writer.write(entry.topic, entry.data, entry.stamp)
                due = due or time.monotonic() + _COMMIT_PERIOD_S
            if due and time.monotonic() >= due:
                writer.commit()
                due = None


class _Rosbag2Writer:
    """The back end that uses ROS's own rosbag2_py. With no cache, it commits each message to SQLite's log."""

    def __init__(self, folder: Path) -> None:
        self._writer, self._folder = rosbag2_py.SequentialWriter(), folder
        storage = rosbag2_py.StorageOptions(
            uri=str(folder), storage_id="sqlite3", max_cache_size=0, storage_preset_profile="resilient"
        )
        self._writer.open(storage, rosbag2_py.ConverterOptions("cdr", "cdr"))

    def add(self, topic: str, kind: str, latched: bool) -> None:
        names = {"name": topic, "type": kind, "serialization_format": "cdr"}
        if hasattr(rosbag2_py.TopicMetadata, "id"):
            profile = rosbag2_py._storage.QoS(10).reliable()
            profile = profile.transient_local() if latched else profile.durability_volatile()
            metadata = rosbag2_py.TopicMetadata(id=0, offered_qos_profiles=[profile], **names)
        else:
            metadata = rosbag2_py.TopicMetadata(offered_qos_profiles=_humble_qos(latched), **names)
        self._writer.create_topic(metadata)

    def write(self, topic: str, data: bytes, stamp: int) -> None:
        self._writer.write(topic, data, stamp)

    def commit(self) -> None:
        """That preset flushes the log only at a checkpoint."""
        for log in self._folder.glob("*-wal"):
            atomic.sync(log)

    def close(self) -> None:
        # The writer closes the bag as it goes; not every version has a method for that.
        del self._writer


def _humble_qos(latched: bool) -> str:
    """QoS as Humble's YAML text, with rmw's numbers for keep last, reliable and automatic liveliness."""
    unset = {name: {"sec": 0, "nsec": 0} for name in ("deadline", "lifespan", "liveliness_lease_duration")}
    policies = {
        "history": 1,
        "depth": 10,
        "reliability": 1,
        "durability": 1 if latched else 2,
        "liveliness": 1,
    }
    return yaml.safe_dump([{**policies, **unset, "avoid_ros_namespace_conventions": False}])


class _RosbagsWriter:
    """The back end that uses the pure Python package rosbags."""

    def __init__(self, folder: Path, storage: str) -> None:
        from rosbags.typesys import Stores, get_typestore

        from p365_core.formats.bags.storage import new_bag

        self._stack = ExitStack()
        self._writer = self._stack.enter_context(new_bag(folder, storage))
        self._types = get_typestore(Stores.EMPTY)
        self._connections: dict[str, Any] = {}

    def add(self, topic: str, kind: str, latched: bool) -> None:
        from p365_core.formats.bags.writer import add_topic

        self._register(kind)
        self._connections[topic] = add_topic(self._writer, topic, kind, self._types, latched)

    def write(self, topic: str, data: bytes, stamp: int) -> None:
        self._writer.write(self._connections[topic], stamp, data)

    def commit(self) -> None:
        self._writer.commit()

    def close(self) -> None:
        self._stack.close()

    def _register(self, kind: str) -> None:
        """Reads the installed definition of a type, and of the types in it, for the bag to carry."""
        from rosbags.typesys import get_types_from_msg

        if kind in self._types.fielddefs:
            return
        package, _, rest = kind.partition("/")
        text = Path(get_package_share_directory(package), f"{rest}.msg").read_text(encoding="utf-8")
        definitions = get_types_from_msg(text, kind)
        for _, description in definitions[kind][1]:
            inner: Any = description[1]
            name = inner[0][1] if isinstance(inner[0], tuple) else inner
            if isinstance(name, str):
                self._register(name)
        self._types.register(definitions)
