"""A tree of coordinate frames whose links are fixed or move, with the rules of tf2."""

from bisect import bisect_left
from dataclasses import dataclass, field

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats


@dataclass
class _Link:
    """The pose of a child frame in its parent: one pose if `fixed`, or else one for each stamp."""

    parent: str
    fixed: bool
    stamps: list[int] = field(default_factory=list)
    parent_from_child: list[Floats] = field(default_factory=list)

    def at(self, stamp: int) -> Floats | None:
        """The pose at a stamp, by linear interpolation and slerp. None outside the stamps."""
        if self.fixed:
            return self.parent_from_child[0]
        if not self.stamps[0] <= stamp <= self.stamps[-1]:
            return None
        index = bisect_left(self.stamps, stamp)
        if self.stamps[index] == stamp:
            return self.parent_from_child[index]
        before, after = self.parent_from_child[index - 1 : index + 1]
        fraction = (stamp - self.stamps[index - 1]) / (self.stamps[index] - self.stamps[index - 1])
        change = fraction * poses.vector_from_rotation(poses.invert(before) @ after)
        position = (1 - fraction) * before[:3, 3] + fraction * after[:3, 3]
        return poses.compose(before[:3, :3] @ poses.rotation_from_vector(change), position)


class FrameTree:
    """Transforms between named frames. It keeps the last `history` nanoseconds of each moving link."""

    def __init__(self, history: int) -> None:
        self._history = history
        self._links: dict[str, _Link] = {}

    def add(self, parent: str, child: str, parent_from_child: Floats, stamp: int | None) -> None:
        """Record a link's pose (4, 4), fixed if it has no stamp. A new parent replaces the old one."""
        link = self._links.get(child)
        if link is None or stamp is None or link.fixed or link.parent != parent:
            link = self._links[child] = _Link(parent, fixed=stamp is None)
        index = bisect_left(link.stamps, stamp or 0)
        link.stamps.insert(index, stamp or 0)
        link.parent_from_child.insert(index, parent_from_child)
        expired = bisect_left(link.stamps, link.stamps[-1] - self._history)
        del link.stamps[:expired], link.parent_from_child[:expired]

    def forget_motion(self) -> None:
        """Drop all moving links, and keep the fixed ones."""
        self._links = {child: link for child, link in self._links.items() if link.fixed}

    def lookup(self, a: str, b: str, stamp: int | None) -> Floats | None:
        """`a_from_b` (4, 4) at a stamp, or None if it is unknown.

        Without a stamp, the time is the latest that all links between the two frames have reached.
        """
        ancestors_a, ancestors_b = self._ancestry(a), self._ancestry(b)
        common = next((frame for frame in ancestors_a if frame in ancestors_b), None)
        if common is None:
            return None
        chains = [
            [self._links[frame] for frame in up[: up.index(common)]] for up in (ancestors_a, ancestors_b)
        ]
        if stamp is None:
            stamp = min((link.stamps[-1] for chain in chains for link in chain if not link.fixed), default=0)
        common_from_a, common_from_b = (_product(chain, stamp) for chain in chains)
        if common_from_a is None or common_from_b is None:
            return None
        return np.asarray(poses.invert(common_from_a) @ common_from_b)

    def _ancestry(self, frame: str) -> list[str]:
        """The frame and its ancestors, up to the root or to a cycle."""
        frames = [frame]
        while (link := self._links.get(frames[-1])) and link.parent not in frames:
            frames.append(link.parent)
        return frames


def _product(chain: list[_Link], stamp: int) -> Floats | None:
    """The pose of a chain's first child in its last parent."""
    top_from_bottom = np.eye(4)
    for link in chain:
        if (parent_from_child := link.at(stamp)) is None:
            return None
        top_from_bottom = parent_from_child @ top_from_bottom
    return top_from_bottom
