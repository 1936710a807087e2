"""The fixed part of a bag's tf tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p365_core.bags.reader import Bag
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats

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
