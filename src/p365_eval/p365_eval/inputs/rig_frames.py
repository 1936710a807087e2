"""Which tf frames the two bodies and the camera are, and how the rig joins them, live and offline alike."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_capture.rig import names
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_eval.inputs.body_frames import BodyFrames, FrameSpec, find_frames, rig_with
from p365_eval.inputs.reference import Reference


@dataclass(frozen=True)
class FrameSettings:
    """Thresholds for taking a tf frame as fixed."""

    # The ZED's mount in tf is that of a result's calibration if no entry of the two matrices differs by more.
    max_mount_difference: float = 1e-4
    # A frame moves against the body if its tf changes by more than a driver's does on loading a calibration.
    max_tf_change_m: float = 0.02
    max_tf_change_rad: float = math.radians(1)


SETTINGS = FrameSettings()

Lookup = Callable[[str, str], Floats | None]  # gives the latest `a_from_b` (4, 4) for two frames, or None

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
        self._first: dict[tuple[str, str, Path | None], Floats] = {}
        self._moving: set[str] = set()

    def name(self, role: str) -> str:
        """The frame of a role; empty if it is unknown."""
        return str(self.given.get(role, self.from_messages.get(role, "")))

    def check(self, reference: Reference) -> None:
        """Raise InputError for a frame that is given as numbers or a file, and is no transform."""
        given = {role: frame for role, frame in self.given.items() if not is_tf_frame(frame, reference)}
        find_frames(reference, reference.track, given.get("estimate"), given.get("camera"))

    def resolve(self, reference: Reference) -> tuple[FrameSpec | None, FrameSpec | None]:
        """The offline scorer's `estimate_frame` and `camera_frame`. Raises UnsolvableError to wait."""
        self.notes, base = [], self.name("reference")
        body, camera = self.name("estimate"), self.name("camera")
        if not camera and body.startswith("zed_") and (base == names.RIG_FRAME or reference.camera_in(base)):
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

    def lookup(self, base: str, frame: str, reference: Reference) -> Floats | None:
        """`base_from_frame` (4, 4) for the reference's body `base`, by its result's rig and tf; or None.

        The rig and the ZED are separate tf trees, which are joined here by their two names for the ZED's left
        lens.
        """
        frame = frame.lstrip("/")
        if base == frame:
            return np.eye(4)
        if (base_from_lens := self._zed_mount(base, reference)) is not None:
            if frame in (names.ZED_MOUNT_FRAME, *names.ZED_LEFT_FRAMES):
                return base_from_lens
            for lens in names.ZED_LEFT_FRAMES:
                if (lens_from_frame := self._lookup(lens, frame)) is not None:
                    return np.asarray(base_from_lens @ lens_from_frame)
        by_rig = reference.pose_of(frame)
        return self._lookup(base, frame) if by_rig is None else by_rig

    def _locate(self, role: str, frame: str, reference: Reference) -> FrameSpec | None:
        """A role's frame in the reference's body; None if the offline scorer's default applies."""
        base, given = self.name("reference"), self.given.get(role)
        if given is not None and not is_tf_frame(given, reference):
            return given
        if not frame or (frame == base and role == "estimate"):
            return None
        if base and (found := self._fixed_pose(base, frame, reference)) is not None:
            if (camera := reference.camera_in(frame)) and reference.camera is None and role == "camera":
                return camera.name  # which also chooses its lens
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

    def _fixed_pose(self, base: str, frame: str, reference: Reference) -> Floats | None:
        """`base_from_frame` (4, 4), or None if it is unknown or has ever changed."""
        found = self.lookup(base, frame, reference)
        if found is not None:
            change = poses.invert(self._first.setdefault((base, frame, reference.result), found)) @ found
            distance, angle = np.linalg.norm(change[:3, 3]), poses.angle(change)
            if distance > SETTINGS.max_tf_change_m or angle > SETTINGS.max_tf_change_rad:
                self._moving.add(frame)
        return None if frame in self._moving else found

    def _zed_mount(self, base: str, reference: Reference) -> Floats | None:
        """The pose (4, 4) of the ZED's left lens in `base`, or None.

        A result's calibration counts before tf, since a take may have been recorded with nominal mounts.
        """
        by_rig, by_tf = reference.pose_of(names.ZED_MOUNT_FRAME), self._lookup(base, names.ZED_MOUNT_FRAME)
        if by_tf is None and (base_from_rig := reference.pose_of(names.RIG_FRAME)) is not None:
            rig_from_lens = self._lookup(names.RIG_FRAME, names.ZED_MOUNT_FRAME)
            by_tf = None if rig_from_lens is None else base_from_rig @ rig_from_lens
        if by_rig is None or by_tf is None:
            return by_tf if by_rig is None else by_rig
        note = f"tf places the ZED elsewhere than the calibration of {reference.result}, which is used"
        if np.abs(by_rig - by_tf).max() > SETTINGS.max_mount_difference and note not in self.notes:
            self.notes.append(note)
        return by_rig


def is_tf_frame(text: FrameSpec, reference: Reference) -> bool:
    """Whether the text names a tf frame, and not numbers, a file or a camera of the rig."""
    if not isinstance(text, str):
        return False
    if text == "reference" or not re.fullmatch(r"/?[A-Za-z_][\w/-]*", text) or os.path.isfile(text):  # noqa: PTH113
        return False
    return rig_with(text, reference) is None
