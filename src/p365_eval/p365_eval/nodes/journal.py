"""eval_node's journal: everything that a score rests on, which `p365_eval.live.journal` reads again."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from p365_capture.rig.result_folders import remember_inputs
from p365_core.formats.documents.io import write_document
from p365_core.formats.numpy_files import write_npy
from p365_core.ros.messages import image_message
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import qos
from p365_core.runtime import atomic
from p365_eval.inputs.rig_bags import JOURNAL_DEPTH, JOURNAL_PARAMETERS, sampled_pixels
from p365_eval.live.journal import PATH_ROW
from p365_eval.live.streams import PoseValues

_FILE_PARAMETERS = "camera", "depth", "estimate_frame", "camera_frame"


class Journal:
    """Writes a run to OUTPUT.poses, or else to the first of OUTPUT.poses2 and so on that does not exist.

    `settings` are the node's parameters, by the names of `evaluate`'s arguments.
    """

    def __init__(self, node: Node, output: Path, settings: dict[str, Any]) -> None:
        self._node, self._settings = node, settings
        self._lasting: list[tuple[str, Any]] = []  # the messages that every run needs
        self._time = 0
        self._open(output)
        node.create_subscription(
            TFMessage, "/tf_static", lambda m: self.add_lasting("/tf_static", m), qos(100, latched=True)
        )

    def begin_run(self, output: Path) -> None:
        """Complete this run's journal, and open the next."""
        self.close()
        self._open(output)

    def add_lasting(self, topic: str, message: Any) -> None:
        """Keep a message for this run and all later ones."""
        if (topic, message) not in self._lasting:
            self._lasting.append((topic, message))
            self._add(topic, message)

    def add_pose(self, role: str, message: Any) -> None:
        """Keep a pose on /ROLE. Each further world frame gets a topic of its own: /ROLE2, and so on."""
        topics = self._topics.setdefault(role, {})
        name = f"/{role}{len(topics) + 1 if topics else ''}"
        self._add(topics.setdefault((type(message), message.header.frame_id), name), message)

    def add_path(self, role: str, message: Any, rows: Sequence[tuple[int, PoseValues]]) -> None:
        """Keep a Path, whose stamps and poses are `rows`, in place of the one before.

        A bag cannot replace a message, so it gets only the first Path and the last.
        """
        if role not in self._paths:
            self.add_pose(role, message)
        self._paths[role] = message
        with atomic.whole_file(self.folder / f"{role}.npy") as file:
            write_npy(file, np.array(rows, PATH_ROW))

    def add_depth(self, stamp: int, frame: str, metres: NDArray[Any]) -> None:
        """Keep the pixels of a depth image that the score uses, as an image of one row."""
        self._add(JOURNAL_DEPTH, image_message(sampled_pixels(metres).astype(np.float32)[None], stamp, frame))

    def close(self) -> None:
        """Complete the bag."""
        while self._paths:
            self.add_pose(*self._paths.popitem())
        self._bag.close()

    def _open(self, output: Path) -> None:
        folders = (f"{output.resolve()}.poses{n if n > 1 else ''}" for n in itertools.count(1))
        self.folder = Path(next(folder for folder in folders if not os.path.lexists(folder)))
        self._bag = Recorder(self.folder)
        self._topics: dict[str, dict[tuple[type, str], str]] = {}
        self._paths: dict[str, Any] = {}
        inputs = remember_inputs({name: self._settings[name] for name in _FILE_PARAMETERS}, self.folder)
        with atomic.whole_file(self.folder / JOURNAL_PARAMETERS) as file:
            write_document(file, {"format": 1, "settings": self._settings, "inputs": inputs})
        self._bag.record(self._node, "/tf")
        for topic, message in self._lasting:
            self._add(topic, message)
        self._node.get_logger().info(f"The poses are kept in {self.folder}.")

    def _add(self, topic: str, message: Any) -> None:
        """A bag is read in the order of its times, so they must rise even where simulated time does not."""
        self._time = max(self._node.get_clock().now().nanoseconds, self._time + 1)
        self._bag.write(topic, message, self._time)
