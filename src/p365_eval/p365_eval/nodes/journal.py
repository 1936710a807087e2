"""eval_node's journal: a bag of everything that its score rests on, for `p365 eval` to score again."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rclpy.node import Node

from p365_core.ros.messages import image_message
from p365_core.ros.recorder import Recorder
from p365_eval.inputs.rig_bags import JOURNAL_DEPTH, sampled_pixels


class Journal:
    """Writes OUTPUT.poses, or else the first of OUTPUT.poses2 and so on that does not exist."""

    def __init__(self, node: Node, output: Path) -> None:
        folders = (f"{output.resolve()}.poses{n if n > 1 else ''}" for n in itertools.count(1))
        self.folder = Path(next(folder for folder in folders if not os.path.lexists(folder)))
        self._node, self._bag = node, Recorder(self.folder)
        self._topics: dict[str, dict[tuple[type, str], str]] = {}
        for topic in ("/tf", "/tf_static"):
            self._bag.record(node, topic)

    def add(self, topic: str, message: Any) -> None:
        """Keep a message as it is."""
        self._bag.write(topic, message, self._node.get_clock().now().nanoseconds)

    def add_pose(self, role: str, message: Any) -> None:
        """Keep a pose on /ROLE. Each further world frame gets a topic of its own: /ROLE2, and so on."""
        topics = self._topics.setdefault(role, {})
        name = f"/{role}{len(topics) + 1 if topics else ''}"
        self.add(topics.setdefault((type(message), message.header.frame_id), name), message)

    def add_depth(self, stamp: int, frame: str, metres: NDArray[Any]) -> None:
        """Keep the pixels of a depth image that the score uses, as an image of one row."""
        self.add(JOURNAL_DEPTH, image_message(sampled_pixels(metres).astype(np.float32)[None], stamp, frame))

    def close(self) -> None:
        """Complete the bag."""
        self._bag.close()
