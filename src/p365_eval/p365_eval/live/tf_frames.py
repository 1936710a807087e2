"""Where the estimate's body and the camera sit in the reference's body, by tf or as given.

MERGED: The poses of one tf frame in another, as the links between them arrive.
"""

import os
import re
from collections import deque
from collections.abc import Callable

import numpy as np

from p365_capture.rig import names
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import UnsolvableError
from p365_eval.inputs.body_frames import Frame, Frames, find_frames
from p365_eval.inputs.reference import Reference
from p365_eval.live.streams import LOST, PoseSample, values_of

Lookup = Callable[[str, str], Floats | None]

_ZED_LEFT = names.ZED_SINCE_5_1.left_frame, names.ZED_BEFORE_5_1.left_frame
_RIG_WORLDS = "p365_world", names.SIM_WORLD_FRAME
_MOVED, _TURNED = 0.02, np.radians(1)  # more than a driver changes when it loads its calibration


def body_named(world: str, child: str) -> str:
    """The body that a pose message describes; empty if it does not say."""
    return child or (names.RIG_FRAME if world in _RIG_WORLDS else "")


class BodyResolver:
    """`given` are the frames from parameters, and `seen` those from messages, each by role.

    The roles are reference, estimate and camera. `lookup(a, b)` gives the latest `a_from_b`, or None.
    """

    def __init__(self, given: dict[str, str] | None = None, lookup: Lookup = lambda a, b: None) -> None:
        self.given, self._lookup = given or {}, lookup
        self.seen: dict[str, str] = {}
        self.notes: list[str] = []
        self._first: dict[tuple[str, str], Floats] = {}
        self._moving: set[str] = set()

    def name(self, role: str) -> str:
        return self.given.get(role) or self.seen.get(role, "")

    def check(self, reference: Reference) -> None:
        """Raises InputError for a frame that is given as numbers or a file, and is no transform."""
        body, camera = (self.given.get(role, "") for role in ("estimate", "camera"))
        body, camera = ("" if _is_tf(text, reference) else text for text in (body, camera))
        find_frames(reference, reference.track, body or None, camera or None)

    def resolve(self, reference: Reference) -> tuple[Frame | None, Frame | None]:
        """`estimate_frame` and `camera_frame` for the offline scorer. Raises UnsolvableError to wait."""
        self.notes, own = [], self.name("reference")
        body, camera = self.name("estimate"), self.name("camera")
        if not camera and own == names.RIG_FRAME and body.startswith("zed_"):
            camera = names.ZED_MOUNT_FRAME
        camera_frame = self._place("camera", camera, reference)
        if not body and own and camera_frame is not None:
            self.notes.append(f"the estimate is taken as the pose of {camera}; if not, set estimate_frame")
            return camera_frame, camera_frame
        if not body and self._on_rig():
            self.notes.append(f"the estimate is taken as the pose of {own}; if not, set estimate_frame")
        return self._place("estimate", body, reference), camera_frame

    def frames(self, reference: Reference) -> Frames:
        return find_frames(reference, reference.track, *self.resolve(reference))

    def _place(self, role: str, frame: str, reference: Reference) -> Frame | None:
        own, given = self.name("reference"), self.given.get(role)
        if given and not _is_tf(given, reference):
            return given
        if not frame or (frame == own and role == "estimate"):
            return None
        if own and (found := self._fixed(own, frame)) is not None:
            return found
        if role == "camera" and frame == self.name("estimate"):
            return None
        if given and not own:
            raise UnsolvableError(f"waiting for the reference's body, to find {frame}: set reference_frame")
        if given or frame in self._moving or self._on_rig() or (own == names.RIG_FRAME and "zed_" in frame):
            cause = "moves against" if frame in self._moving else "is not joined to"
            raise UnsolvableError(f"waiting for a fixed tf: {frame} {cause} {own}. Or set {role}_frame")
        if own or role == "camera":
            whose = "reference" if role == "estimate" else "estimate"
            self.notes.append(f"no tf places {frame}, so it is taken as the {whose}'s body")
        return None

    def _on_rig(self) -> bool:
        return (
            self.name("reference") == names.RIG_FRAME
            and self._lookup(names.RIG_FRAME, names.ZED_MOUNT_FRAME) is not None
        )

    def _fixed(self, own: str, frame: str) -> Floats | None:
        found = self._find(own, frame)
        if found is not None:
            change = poses.invert(self._first.setdefault((own, frame), found)) @ found
            if np.linalg.norm(change[:3, 3]) > _MOVED or poses.angle(change) > _TURNED:
                self._moving.add(frame)
        return None if frame in self._moving else found

    def _find(self, own: str, frame: str) -> Floats | None:
        """The rig and the ZED are separate trees, and each has a name for the ZED's left lens."""
        frame = frame.lstrip("/")
        if own == frame:
            return np.eye(4)
        if (own_from_lens := self._lookup(own, names.ZED_MOUNT_FRAME)) is not None:
            for lens in _ZED_LEFT:
                if (lens_from_frame := self._lookup(lens, frame)) is not None:
                    return np.asarray(own_from_lens @ lens_from_frame)
        return self._lookup(own, frame)


def _is_tf(text: str, reference: Reference) -> bool:
    if text == "reference" or not re.fullmatch(r"/?[A-Za-z_][\w/-]*", text) or os.path.isfile(text):  # noqa: PTH113
        return False
    return not (reference.rig and text in reference.rig.names)


_PATIENCE, _HISTORY = 10 * SECOND, 20 * SECOND
_MOST_PENDING = 10_000  # should the stamps stand still


class TfChain:
    """A pose is due with each moving link that `body` is fixed to, and given once all links have come."""

    def __init__(self, world: str, body: str) -> None:
        self._world, self._body = world, body
        self._tree, self._fixed = FrameTree(_HISTORY), FrameTree(_HISTORY)
        self._pending: deque[int] = deque(maxlen=_MOST_PENDING)
        self._latest: dict[str, int] = {}
        self._started = False

    def add(self, parent: str, child: str, parent_from_child: Floats, stamp: int | None) -> list[PoseSample]:
        """The poses that this link completes. A link without a stamp is fixed, and a lost one is NaN."""
        if stamp is not None and {parent, child} == {self._world, self._body}:
            pose = parent_from_child if child == self._body else poses.invert(parent_from_child)
            return [PoseSample(stamp, values_of(pose))]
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

    def _completed(self) -> list[PoseSample]:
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
                rows.append(
                    PoseSample(stamp, LOST if found is None or np.isnan(found).any() else values_of(found))
                )
        return rows

    def _is_known_after(self, stamp: int) -> bool:
        later = self._pending[len(self._pending) // 2], self._pending[-1]
        return any(
            each > stamp and self._tree.lookup(self._world, self._body, each) is not None for each in later
        )
