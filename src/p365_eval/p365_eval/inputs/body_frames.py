"""The fixed transforms between the reference's body, the estimate's body and the camera."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_capture.rig import names
from p365_core.formats.bags.files import split_choice
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.trajectories import Track
from p365_core.formats.trajectories.loading import parse_numbers, pose_from_numbers, read_pose_file
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_eval.inputs.reference import Reference

if TYPE_CHECKING:
    from p365_core.sensors.rig import Rig


FrameSpec = AnyPath | Floats  # seven numbers, a file, a camera's name, a tf frame, or a pose (4, 4)

_UNNAMED_BODY = "p365_body"  # that of a saved or exported trajectory which names none
_NOT_OPTICAL = re.compile(r"(link|footprint|base|imu|body)[0-9]*$")
_FORMS = 'Give "x y z qx qy qz qw", a file with those or a 4x4 matrix, a camera of the rig, or a tf frame.'


@dataclass(frozen=True, eq=False)
class BodyFrames:
    """The transforms (4, 4) from the estimate's body to the reference's, and from the camera to that body.

    `origin` says where `reference_from_body` came from, and is None if it is merely the identity.
    `camera_name` is the name by which the user gave the camera, which may be one of the rig's.
    """

    reference_from_body: Floats
    body_from_camera: Floats
    origin: str | None
    camera_name: str | None


def find_frames(
    reference: Reference, estimate: Track, body: FrameSpec | None, camera: FrameSpec | None
) -> BodyFrames:
    """Resolve `--estimate-frame` (`body`) and `--camera-frame` (`camera`).

    Without the first, a Princeton365 sequence or a bag's tf may supply it. Without the second, the camera is
    the estimate's body.
    """
    tracks, own = (reference.track, estimate), reference.track.body_frame
    if body is not None:
        reference_from_body, origin = pose_of_frame(body, "--estimate-frame", reference, estimate)
    elif reference.sequence:
        reference_from_body, origin = reference.sequence.relative_transform, "the sequence"
    elif (from_tf := _through_tf(tracks, own, estimate.body_frame)) is not None:
        reference_from_body, origin = from_tf, None if own == estimate.body_frame else "tf"
    elif (from_rig := reference.pose_of(estimate.body_frame)) is not None:
        reference_from_body, origin = from_rig, "the rig"
    else:
        reference_from_body, origin = np.eye(4), None
        if not {own, estimate.body_frame} & {None, _UNNAMED_BODY}:
            warn(
                "body_frame_assumed",
                f"The reference is the pose of {own} and the estimate that of {estimate.body_frame}, and no "
                "fixed tf joins them. They are taken as one; otherwise give --estimate-frame.",
            )
    named = body if camera is None else camera
    name = named if isinstance(named, str) else None
    if of_rig := reference.camera_in(estimate.body_frame if named is None else name):
        name = of_rig.name
    if camera is None:
        return BodyFrames(reference_from_body, np.eye(4), origin, name)
    body_from_camera = None if own or not name else _through_tf(tracks, estimate.body_frame, name)
    if body_from_camera is None:
        reference_from_camera, _ = pose_of_frame(camera, "--camera-frame", reference, estimate)
        body_from_camera = poses.invert(reference_from_body) @ reference_from_camera
    return BodyFrames(reference_from_body, body_from_camera, origin, name)


def warn_unless_optical(estimate: Track, body: FrameSpec | None) -> None:
    """Warn if the name of the estimate's body suggests that it is no optical frame."""
    name = body if isinstance(body, str) else estimate.body_frame
    if name and _NOT_OPTICAL.search(name):
        warn(
            "camera_frame_assumed",
            f"Flow is computed as if {name} were the camera's optical frame (z forward). "
            "If it is not, give --camera-frame.",
        )


def change_body(track: Track, body_from_new: Floats) -> Track:
    """The track of another frame on the same rigid body, with covariances propagated by the lever arm."""
    if np.array_equal(body_from_new, np.eye(4)):
        return track
    repeats = None if track.repeats is None else track.repeats.transformed(body=body_from_new)
    return replace(track, trajectory=track.trajectory.transformed(body=body_from_new), repeats=repeats)


def pose_of_frame(
    frame: FrameSpec, flag: str, reference: Reference, estimate: Track
) -> tuple[Floats, str | None]:
    """A frame's pose (4, 4) in the reference's body, and where that came from.

    `flag` is the option that errors name.
    """

    if isinstance(frame, np.ndarray):
        return pose_from_numbers(frame, flag, _FORMS), "the given transform"
    text, reference_body = os.fspath(frame), reference.track.body_frame
    if text == "reference":
        return np.eye(4), None
    if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        return read_pose_file(Path(text), _FORMS), text
    if (numbers := parse_numbers(text)) is not None:
        return pose_from_numbers(numbers, flag, _FORMS), "the given transform"
    if rig := rig_with(text, reference):
        base = rig.cameras[_reference_camera_index(reference, rig, flag)]
        camera = rig.cameras[rig.names.index(text)]
        return poses.invert(base.rig_from_camera) @ camera.rig_from_camera, f"the rig's {text}"
    if (found := reference.pose_of(text)) is not None:
        return found, "the rig"
    if (found := _through_tf((reference.track, estimate), reference_body, text)) is not None:
        return found, "tf"
    rig = reference.rig
    known = [f"a camera of the rig ({', '.join(rig.names)})"] if rig else []
    known += [f"a tf frame that is fixed to {reference_body}"] if reference_body else []
    cause = f"{short_repr(text)} is not {', nor '.join(['a transform', 'a file', *known])}"
    raise InputError.at(flag, cause, _FORMS)


def rig_with(camera: str, reference: Reference) -> Rig | None:
    """The user's calibration if it has a camera of this name, or else the result's if that has."""
    return next((rig for rig in (reference.rig, reference.own_rig) if rig and camera in rig.names), None)


def _reference_camera_index(reference: Reference, rig: Rig, flag: str) -> int:
    """Which of the rig's cameras the reference's poses belong to."""
    if (name := reference.own_camera) is None or name in rig.names:
        return rig.names.index(name) if name else 0
    description = f"the poses of {name}, which is no camera of the calibration"
    if reference.track.body_frame == f"p365_{name}":
        fix = "Score against the result's folder, or give the transform itself."
        raise InputError.at(flag, f"the reference has {description}", fix)
    if len(rig.cameras) > 1:
        warn(
            "unknown_camera",
            f"The reference has {description}. It is taken to be the first one, {rig.names[0]}.",
        )
    return 0


def _through_tf(tracks: tuple[Track, Track], parent: str | None, child: str | None) -> Floats | None:
    """`parent_from_child` (4, 4) from the fixed tf in either track's bag, or None."""
    if not parent or not child:
        return None
    if parent == child or {parent, child} <= {names.ZED_MOUNT_FRAME, *names.ZED_LEFT_FRAMES}:
        return np.eye(4)
    paths = [split_choice(track.source)[0] for track in tracks if track.kind == "bag"]
    for path in filter(Path.exists, dict.fromkeys(paths)):
        from p365_core.formats.bags.reader import Bag, fixed_transforms

        if (found := fixed_transforms(Bag(path), [parent, child])) is not None:
            return np.asarray(found[1])
    return None
