"""What live scoring takes from tf: fixed transforms between bodies, and poses along chains of links."""

import os
import re
from collections import deque
from collections.abc import Callable

import numpy as np

from p365_capture.rig import names
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_core.runtime.errors import UnsolvableError
from p365_eval.inputs.body_frames import BodyFrames, FrameSpec, find_frames
from p365_eval.inputs.reference import Reference
from p365_eval.live.streams import LOST, SETTINGS, PoseSample

Lookup = Callable[[str, str], Floats | None]  # gives the latest `a_from_b` (4, 4) for two frames, or None

_ZED_LEFT = names.ZED_SINCE_5_1.left_frame, names.ZED_BEFORE_5_1.left_frame
_RIG_WORLDS = "p365_world", names.SIM_WORLD_FRAME


def body_named(world: str, child: str) -> str:
    """The body that a pose message describes; empty if it does not say."""
    return child or (names.RIG_FRAME if world in _RIG_WORLDS else "")


class BodyResolver:
    """Finds the poses of the estimate's body and of the camera in the reference's body.

    Each of the roles reference, estimate and camera has a frame: `given` by a parameter, or else
    `from_messages`. `notes` lists the assumptions that the last `resolve` made.
    """

    def __init__(self, given: dict[str, str] | None = None, lookup: Lookup = lambda a, b: None) -> None:
        self.given, self._lookup = given or {}, lookup
        self.from_messages: dict[str, str] = {}
        self.notes: list[str] = []
        self._first: dict[tuple[str, str], Floats] = {}
        self._moving: set[str] = set()

    def name(self, role: str) -> str:
        """The frame of a role; empty if it is unknown."""
        return self.given.get(role) or self.from_messages.get(role, "")

    def check(self, reference: Reference) -> None:
        """Raise InputError for a frame that is given as numbers or a file, and is no transform."""
        body, camera = (self.given.get(role, "") for role in ("estimate", "camera"))
        body, camera = ("" if _is_tf(text, reference) else text for text in (body, camera))
        find_frames(reference, reference.track, body or None, camera or None)

    def resolve(self, reference: Reference) -> tuple[FrameSpec | None, FrameSpec | None]:
        """The offline scorer's `estimate_frame` and `camera_frame`. Raises UnsolvableError to wait."""
        self.notes, base = [], self.name("reference")
        body, camera = self.name("estimate"), self.name("camera")
        if not camera and base == names.RIG_FRAME and body.startswith("zed_"):
            camera = names.ZED_MOUNT_FRAME
        camera_frame = self._locate("camera", camera, reference)
        if not body and base and camera_frame is not None:
            self.notes.append(f"the estimate is taken as the pose of {camera}; if not, set estimate_frame")
            return camera_frame, camera_frame
        if not body and self._on_rig():
            self.notes.append(f"the estimate is taken as the pose of {base}; if not, set estimate_frame")
        return self._locate("estimate", body, reference), camera_frame

    def frames(self, reference: Reference) -> BodyFrames:
        """The resolved transforms. Raises UnsolvableError while tf lacks one that is needed."""
        return find_frames(reference, reference.track, *self.resolve(reference))

    def _locate(self, role: str, frame: str, reference: Reference) -> FrameSpec | None:
        """A role's frame in the reference's body; None if the offline scorer's default applies."""
        base, given = self.name("reference"), self.given.get(role)
        if given and not _is_tf(given, reference):
            return given
        if not frame or (frame == base and role == "estimate"):
            return None
        if base and (found := self._fixed_pose(base, frame)) is not None:
            return found
        if role == "camera" and frame == self.name("estimate"):
            return None
        if given and not base:
            raise UnsolvableError(f"waiting for the reference's body, to find {frame}: set reference_frame")
        if given or frame in self._moving or self._on_rig() or (base == names.RIG_FRAME and "zed_" in frame):
            cause = "moves against" if frame in self._moving else "is not joined to"
            raise UnsolvableError(f"waiting for a fixed tf: {frame} {cause} {base}. Or set {role}_frame")
        if base or role == "camera":
            whose = "reference" if role == "estimate" else "estimate"
            self.notes.append(f"no tf places {frame}, so it is taken as the {whose}'s body")
        return None

    def _on_rig(self) -> bool:
        """Whether the reference is p365's rig with a ZED mounted, so that every body must be in tf."""
        return (
            self.name("reference") == names.RIG_FRAME
            and self._lookup(names.RIG_FRAME, names.ZED_MOUNT_FRAME) is not None
        )

    def _fixed_pose(self, base: str, frame: str) -> Floats | None:
        """`base_from_frame` (4, 4), or None if it is unknown or has ever changed."""
        found = self._lookup_across_trees(base, frame)
        if found is not None:
            change = poses.invert(self._first.setdefault((base, frame), found)) @ found
            distance, angle = np.linalg.norm(change[:3, 3]), poses.angle(change)
            if distance > SETTINGS.max_tf_change_m or angle > SETTINGS.max_tf_change_rad:
                self._moving.add(frame)
        return None if frame in self._moving else found

    def _lookup_across_trees(self, base: str, frame: str) -> Floats | None:
        """`base_from_frame` (4, 4), or None.

        The rig and the ZED are separate tf trees, which are joined here by their two names for the ZED's left
        lens.
        """
        frame = frame.lstrip("/")
        if base == frame:
            return np.eye(4)
        if (base_from_lens := self._lookup(base, names.ZED_MOUNT_FRAME)) is not None:
            for lens in _ZED_LEFT:
                if (lens_from_frame := self._lookup(lens, frame)) is not None:
                    return np.asarray(base_from_lens @ lens_from_frame)
        return self._lookup(base, frame)


def _is_tf(text: str, reference: Reference) -> bool:
    """Whether the text names a tf frame, and not numbers, a file or a camera of the rig."""
    if text == "reference" or not re.fullmatch(r"/?[A-Za-z_][\w/-]*", text) or os.path.isfile(text):  # noqa: PTH113
        return False
    return not (reference.rig and text in reference.rig.names)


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
