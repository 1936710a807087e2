"""Which tf frames the two bodies and the camera are, and how the rig joins them, live and offline alike."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from p365_capture.rig import names
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_eval.inputs.body_frames import BodyFrames, FrameSpec, find_frames
from p365_eval.inputs.reference import Reference


@dataclass(frozen=True)
class FrameSettings:
    """Thresholds for taking a tf frame as fixed."""

    # A frame moves against the body if its tf changes by more than a driver's does on loading a calibration.
    max_tf_change_m: float = 0.02
    max_tf_change_rad: float = math.radians(1)


SETTINGS = FrameSettings()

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

    def __init__(
        self, given: Mapping[str, FrameSpec] | None = None, lookup: Lookup = lambda a, b: None
    ) -> None:
        self.given = {role: frame for role, frame in (given or {}).items() if str(frame)}
        self._lookup = lookup
        self.from_messages: dict[str, str] = {}
        self.notes: list[str] = []
        self._first: dict[tuple[str, str], Floats] = {}
        self._moving: set[str] = set()

    def name(self, role: str) -> str:
        """The frame of a role; empty if it is unknown."""
        return str(self.given.get(role, self.from_messages.get(role, "")))

    def check(self, reference: Reference) -> None:
        """Raise InputError for a frame that is given as numbers or a file, and is no transform."""
        given = {role: frame for role, frame in self.given.items() if not _is_tf(frame, reference)}
        find_frames(reference, reference.track, given.get("estimate"), given.get("camera"))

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
        if given is not None and not _is_tf(given, reference):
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


def _is_tf(text: FrameSpec, reference: Reference) -> bool:
    """Whether the text names a tf frame, and not numbers, a file or a camera of the rig."""
    if not isinstance(text, str):
        return False
    if text == "reference" or not re.fullmatch(r"/?[A-Za-z_][\w/-]*", text) or os.path.isfile(text):  # noqa: PTH113
        return False
    return not (reference.rig and text in reference.rig.names)
