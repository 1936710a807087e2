"""Recording live messages as a bag: through rosbag2_py where it is installed, else rosbags."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml
from ament_index_python import get_package_share_directory
from rclpy.node import Node
from rclpy.serialization import serialize_message

from p365_core.ros.subscriptions import Subscription, type_name
from p365_core.runtime.errors import InputError

try:
    import rosbag2_py
except ImportError:
    rosbag2_py = None

_QUEUE_DEPTH = 100  # messages that may wait for the disk


class Recorder:
    """Writes a ROS 2 bag in SQLite, from any thread. It is complete once it is closed.

    The folder must not exist, so that a recording never replaces anything.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        folder = Path(folder)
        if os.path.lexists(folder):
            raise InputError.at(folder, "this exists already", "Name a new folder for the bag.")
        self.counts: dict[str, int] = {}
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "bag")
        self._in_writer_thread(lambda: folder.parent.mkdir(parents=True, exist_ok=True))
        self._writer = self._in_writer_thread(
            lambda: _Rosbag2Writer(folder) if rosbag2_py else _RosbagsWriter(folder)
        )

    def write(self, topic: str, message: Any, stamp: int, latched: bool = False) -> None:
        """Add a message, to be played at `stamp`. A `latched` topic is played to late subscribers too."""
        self._write(topic, type(message), serialize_message(message), stamp, latched)

    def record(self, node: Node, topic: str) -> Subscription:
        """Write what is published on the topic from now on, at the time of the node's clock."""

        def write(data: bytes) -> None:
            now = node.get_clock().now().nanoseconds
            self._write(subscription.topic, subscription.kind, data, now, subscription.latched)

        subscription = Subscription(node, topic, write, depth=_QUEUE_DEPTH, raw=True)
        return subscription

    def close(self) -> None:
        """Complete the bag. Later messages are dropped."""
        self._in_writer_thread(self._close)

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, topic: str, kind: type, data: bytes, stamp: int, latched: bool) -> None:
        def append() -> None:
            if self._writer is None:
                return
            if topic not in self.counts:
                self._writer.add(topic, type_name(kind), latched or topic.endswith("/tf_static"))
            self._writer.write(topic, data, int(stamp))
            self.counts[topic] = self.counts.get(topic, 0) + 1

        self._in_writer_thread(append)

    def _in_writer_thread(self, work: Callable[[], object]) -> Any:
        """SQLite may only be used by the thread that opened it."""
        try:
            return self._thread.submit(work).result()
        except (OSError, RuntimeError, sqlite3.Error) as error:
            cause = f"the bag cannot be written: {error}"
            raise InputError.at(self._folder, cause, "Free some space, or name another folder.") from None

    def _close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()


class _Rosbag2Writer:
    """The back end that uses ROS's own rosbag2_py."""

    def __init__(self, folder: Path) -> None:
        self._writer = rosbag2_py.SequentialWriter()
        storage = rosbag2_py.StorageOptions(uri=str(folder), storage_id="sqlite3")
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

    def __init__(self, folder: Path) -> None:
        from rosbags.typesys import Stores, get_typestore

        from p365_core.formats.bags.writer import new_bag

        self._stack = ExitStack()
        self._writer = self._stack.enter_context(new_bag(folder))
        self._types = get_typestore(Stores.EMPTY)
        self._connections: dict[str, Any] = {}

    def add(self, topic: str, kind: str, latched: bool) -> None:
        from p365_core.formats.bags.writer import add_topic

        self._register(kind)
        self._connections[topic] = add_topic(self._writer, topic, kind, self._types, latched)

    def write(self, topic: str, data: bytes, stamp: int) -> None:
        self._writer.write(self._connections[topic], stamp, data)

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
