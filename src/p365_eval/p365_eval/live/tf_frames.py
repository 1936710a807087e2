"""Poses along a chain of tf links, composed as the links arrive."""

from collections import deque

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_eval.live.streams import LOST, SETTINGS, PoseSample


class TfChain:
    """Composes `world_from_body` from tf links as they arrive.

    A pose is due at each stamp of a moving link that `body` is fixed to, and is given once all links have
    come.
    """

    def __init__(self, world: str, body: str) -> None:
        self._world, self._body = world, body
        self._tree, self._fixed = FrameTree(SETTINGS.tf_history_ns), FrameTree(SETTINGS.tf_history_ns)
        self._pending: deque[int] = deque(maxlen=SETTINGS.max_pending_tf_poses)
        self._latest: dict[str, int] = {}
        self._started = False

    def add(self, parent: str, child: str, parent_from_child: Floats, stamp: int | None) -> list[PoseSample]:
        """Add a link, and return the poses that it completes.

        The link is fixed if `stamp` is None, and lost if its pose is NaN.
        """
        if stamp is not None and {parent, child} == {self._world, self._body}:
            pose = parent_from_child if child == self._body else poses.invert(parent_from_child)
            return [PoseSample(stamp, poses.to_values(pose).tolist())]
        if stamp is None:
            self._fixed.add(parent, child, parent_from_child, None)
        else:
            if stamp < self._latest.get(child, stamp) - SETTINGS.max_delay_ns:  # the clock has restarted
                self._tree.forget_motion()
                self._latest.clear()
                self._pending.clear()
            self._latest[child] = stamp
            if self._fixed.lookup(child, self._body, None) is not None:
                self._pending.append(stamp)
        self._tree.add(parent, child, parent_from_child, stamp)
        return self._completed()

    def _completed(self) -> list[PoseSample]:
        rows = []
        while self._pending:
            found = self._tree.lookup(self._world, self._body, self._pending[0])
            # Where a later pose is known, a link began after this one and will never reach back to it.
            expired = self._pending[-1] - self._pending[0] > SETTINGS.max_tf_wait_ns or (
                found is None and self._is_known_after(self._pending[0])
            )
            if found is None and not expired:
                break
            stamp, self._started = self._pending.popleft(), self._started or found is not None
            if self._started:
                values = LOST if found is None or np.isnan(found).any() else poses.to_values(found).tolist()
                rows.append(PoseSample(stamp, values))
        return rows

    def _is_known_after(self, stamp: int) -> bool:
        later = self._pending[len(self._pending) // 2], self._pending[-1]
        return any(
            each > stamp and self._tree.lookup(self._world, self._body, each) is not None for each in later
        )
