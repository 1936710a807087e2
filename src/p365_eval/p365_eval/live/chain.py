"""The poses of one tf frame in another, as the links between them arrive."""

from collections import deque

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_core.geometry.stamps import SECOND
from p365_eval.live.stream import LOST, Row, values_of

_PATIENCE, _HISTORY = 10 * SECOND, 20 * SECOND
_MOST_PENDING = 10_000  # should the stamps stand still


class Chain:
    """A pose is due with each moving link that `body` is fixed to, and given once all links have come."""

    def __init__(self, world: str, body: str) -> None:
        self._world, self._body = world, body
        self._tree, self._fixed = FrameTree(_HISTORY), FrameTree(_HISTORY)
        self._pending: deque[int] = deque(maxlen=_MOST_PENDING)
        self._latest: dict[str, int] = {}
        self._started = False

    def add(self, parent: str, child: str, parent_from_child: Floats, stamp: int | None) -> list[Row]:
        """The poses that this link completes. A link without a stamp is fixed, and a lost one is NaN."""
        if stamp is not None and {parent, child} == {self._world, self._body}:
            pose = parent_from_child if child == self._body else poses.invert(parent_from_child)
            return [Row(stamp, values_of(pose))]
        if stamp is None:
            self._fixed.add(parent, child, parent_from_child, None)
        else:
            if stamp < self._latest.get(child, stamp) - SECOND:  # the clock has started again
                self._tree.forget_motion()
                self._latest.clear()
                self._pending.clear()
            self._latest[child] = stamp
            if self._fixed.lookup(child, self._body, None) is not None:
                self._pending.append(stamp)
        self._tree.add(parent, child, parent_from_child, stamp)
        return self._completed()

    def _completed(self) -> list[Row]:
        rows = []
        while self._pending:
            found = self._tree.lookup(self._world, self._body, self._pending[0])
            # Where a later pose is known, a link began after this one and will never reach back to it.
            hopeless = self._pending[-1] - self._pending[0] > _PATIENCE or (
                found is None and self._is_known_after(self._pending[0])
            )
            if found is None and not hopeless:
                break
            stamp, self._started = self._pending.popleft(), self._started or found is not None
            if self._started:
                rows.append(Row(stamp, LOST if found is None or np.isnan(found).any() else values_of(found)))
        return rows

    def _is_known_after(self, stamp: int) -> bool:
        later = self._pending[len(self._pending) // 2], self._pending[-1]
        return any(
            each > stamp and self._tree.lookup(self._world, self._body, each) is not None for each in later
        )
