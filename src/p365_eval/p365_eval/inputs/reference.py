"""The reference of a score, with the camera and the depth that go with it.

A `gt` result supplies its own rig. A Princeton365 sequence folder supplies the camera, its transform to the
ground truth's body, and depth. The user's options take precedence over both.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from p365_capture.rig import names
from p365_capture.rig.result_folders import WHOLE_RIG, recall_input
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text.files import AnyPath, natural_key, reading
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.formats.trajectories.loading import PRINCETON_SUFFIX, princeton_files
from p365_core.formats.trajectories.track import ResultTrack, assemble_track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import recorded_files
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.warnings import Notice, recorded, warn
from p365_eval.flow.induced_flow import FlowScene

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens
    from p365_core.sensors.rig import Camera, Rig


@runtime_checkable
class Result(Protocol):
    """A `GroundTruth` or a `Score`. This package imports neither, so they are known by their members."""

    @property
    def trajectory(self) -> Trajectory: ...

    @property
    def summary(self) -> dict[str, Any]: ...


TrackSource = AnyPath | Trajectory | Result | Track
Size = tuple[int, int]

_PRINCETON_SIZE = 3840, 2160
_MAX_CENTRE_OFFSET = 0.1  # of the principal point, as a share of the image; more suggests another image size


_FETCH = "Download the whole sequence again."


def as_track(source: TrackSource, role: str) -> Track:
    """Read a path, or wrap a `Trajectory` or a result. `role` names the latter in messages."""
    if isinstance(source, Result) and not isinstance(source, Track):
        source = getattr(source, "track", source.trajectory)
    if isinstance(source, Track):
        return source
    if isinstance(source, Trajectory):
        return assemble_track(source, "memory", f"the {role}")
    return read_trajectory(source, several_worlds=role == "estimate")


@dataclass(eq=False)
class Reference:
    """The reference's track, and the user's options for the camera and the depth.

    Everything but the track is read on first use, once for all the estimates.
    """

    track: Track
    camera: AnyPath | Lens | Rig | None = None
    image_size: Size | None = None
    depth: AnyPath | float | Floats | None = None
    depth_unit: str | None = None
    notices: list[Notice] = field(default_factory=list)  # the warnings about the camera and the depth
    _scenes: dict[tuple[str | None, bool], FlowScene | None] = field(default_factory=dict)

    @cached_property
    def sequence(self) -> PrincetonSequence | None:
        """The Princeton365 sequence that the track is from, if any."""
        return read_sequence(self.track.source) if self.track.kind == "princeton365" else None

    @cached_property
    def result(self) -> Path | None:
        """The `gt` result that the track is, or whose trajectory.txt or file under sensors/ it is."""
        path = Path(self.track.source)
        if self.track.kind == "gt":
            return path
        if self.track.kind != "tum" or not self.track.body_frame:
            return None
        path = path.resolve()
        folder = path.parent.parent if path.parent.name == "sensors" else path.parent
        return folder if path.relative_to(folder).as_posix() in _own_files(folder) else None

    @cached_property
    def summary(self) -> Any:
        """The content of the result's summary.json, or None."""
        if isinstance(self.track, ResultTrack):
            return self.track.summary
        if self.result is None or not (file := self.result / GROUND_TRUTH.main_file).is_file():
            return None
        from p365_core.formats.documents.io import read_document

        return read_document(file)

    @cached_property
    def own_rig(self) -> Rig | None:
        """The result's rig, with the cameras that did not film after those that did."""
        if isinstance(self.track, ResultTrack):
            return self.track.rig
        if self.result is None:
            return None
        from p365_core.formats.calibration import load_rig

        files = (self.result / name for name in (WHOLE_RIG, "rig.yaml"))
        return next((load_rig(file) for file in files if file.is_file()), None)

    @cached_property
    def error_budget(self) -> tuple[float, float] | None:
        """The `total` and `shape` error in metres that the track's `gt` result states, if any."""
        match self.summary if self.track.kind == "gt" else None:
            case {"error_budget": {"total": float(total), "shape": float(shape)}}:
                return total, shape
        return None

    def find_input(self, option: str) -> str | None:
        """Where the file that the result was given as `option` is now, if it still exists."""
        found = recall_input(self.summary, option, self.result) if self.result else []
        if len(found) > 1:
            message = (
                f"The {option} of {self.result} is taken to be {found[0]}, but could also be {found[1]}."
            )
            warn("export_input_ambiguous", message)
        return next(iter(found), None)

    def camera_in(self, frame: str | None) -> Camera | None:
        """The camera of the result's rig whose optical frame has this name, in tf or in a trajectory file."""
        if self.own_rig is None or not frame:
            return None
        from p365_capture.rig.mounts import camera_in_frame

        return self.own_rig.cameras[0] if frame == names.RIG_FRAME else camera_in_frame(self.own_rig, frame)

    def pose_of(self, frame: str | None) -> Floats | None:
        """The pose (4, 4) of such a frame in the reference's body, if that is a camera of the rig too."""
        own, camera = self.camera_in(self.track.body_frame), self.camera_in(frame)
        if own is None or camera is None:
            return None
        return np.eye(4) if camera is own else poses.invert(own.rig_from_camera) @ camera.rig_from_camera

    @cached_property
    def own_camera(self) -> str | None:
        """The camera whose poses these are, if p365 wrote them: a result's first, or a sensor."""
        if isinstance(self.track, ResultTrack):
            return self.track.rig.names[0]
        if (body := self.track.body_frame) is None or body == "p365_rig":
            from p365_capture.rig.mounts import solved_camera

            return solved_camera(self.track)
        if camera := self.camera_in(body):
            return camera.name
        return body.removeprefix("p365_") if self.track.kind == "tum" and body != "p365_body" else None

    @cached_property
    def rig(self) -> Rig | None:
        """The calibration that the user gave, or else the result's own."""
        if self.camera is None:
            return self.own_rig
        from p365_core.formats.calibration import load_rig
        from p365_core.sensors.rig import Rig

        if isinstance(self.camera, str | os.PathLike):
            return load_rig(self.camera, self.image_size)
        return self.camera if isinstance(self.camera, Rig) else Rig.single(self.camera)

    def flow_scene(self, camera_name: str | None, first_file_only: bool) -> FlowScene | None:
        """The lens of the named camera and the depths; None if either is missing.

        With `first_file_only`, only one of a sequence's depth files is read, as Princeton365's scorer does.
        """
        if (camera_name, first_file_only) not in self._scenes:
            with recorded() as notices:
                self._scenes[camera_name, first_file_only] = self._load_scene(camera_name, first_file_only)
            self.notices += notices
        return self._scenes[camera_name, first_file_only]

    def _load_scene(self, camera_name: str | None, first_file_only: bool) -> FlowScene | None:
        depth = self.depth
        if depth is None and self.sequence and self.sequence.depth_files:
            # The released scorer sorts its files as text.
            depth = min(self.sequence.depth_files, key=str) if first_file_only else self.track.source
        if depth is None:
            if self.camera is not None and self.rig:
                warn("no_flow", "There is no flow without depth. Give --depth, even one typical distance.")
            return None
        camera_name = self.own_camera if camera_name in (None, "reference") else camera_name
        if (lens := self._lens(camera_name)) is None:
            warn("no_flow", "There is no flow without the camera's calibration. Give --camera.")
            return None
        if isinstance(depth, np.ndarray):
            return FlowScene(lens, _valid_depths(depth, self.depth_unit))
        from p365_eval.inputs.depth import load_depth

        file = Path(depth) if isinstance(depth, str | os.PathLike) and os.path.isfile(depth) else None  # noqa: PTH113
        return FlowScene(lens, load_depth(depth, self.depth_unit, self._stereo_rig(camera_name)), file)

    def _stereo_rig(self, name: str | None) -> Rig | None:
        """Of a rig with several devices, the pair that holds this camera, or else the first pair."""
        pairs = [device for device in self.rig.devices if len(device) > 1] if self.rig else []
        if not self.rig or not pairs:
            return self.rig
        own = (device for device in pairs if name in [camera.name for camera in device])
        return replace(self.rig, cameras=next(own, pairs[0]))

    def _lens(self, name: str | None) -> Lens | None:
        """The named camera's lens, or else the first camera's, at the size of the images."""
        if self.rig:
            if name and name not in self.rig.names and len(self.rig.cameras) > 1:
                warn(
                    "flow_camera_assumed",
                    f"Flow is computed through the lens of {self.rig.names[0]}, the first of the "
                    "calibration's cameras. For another, name it in --camera-frame, or give it alone.",
                )
            lens = self.rig.cameras[self.rig.names.index(name) if name in self.rig.names else 0].lens
            return _sized(lens, self.image_size)
        if self.sequence is None:
            return None
        lens = self.sequence.lens
        usual = lens.size is None and _centre_offset(lens, _PRINCETON_SIZE) < _MAX_CENTRE_OFFSET
        return _sized(lens, self.image_size or (_PRINCETON_SIZE if usual else None))


def _own_files(folder: Path) -> Collection[str]:
    """The files of the `gt` result in a folder; none if it holds no result."""
    return recorded_files(folder, GROUND_TRUTH) or ()


def _valid_depths(depths: Floats, unit: str | None) -> Floats:
    from p365_eval.inputs.depth_sample import DepthSample, DepthStorage, check_unit, in_metres

    check_unit(unit)
    sample = DepthSample()
    sample.add(depths)
    if not len(sample.values):
        raise InputError.at("depth", "none of the values is finite and positive", "Give depths in metres.")
    return in_metres(sample.values, DepthStorage(integers=depths.dtype.kind in "iu"), unit, "depth")


def _sized(lens: Lens, size: Size | None) -> Lens:
    """The lens at `size`, or else at its own size, or else at one centred on its principal point."""
    if size is None:
        return lens if lens.size else lens.resized(_guessed_size(lens))
    if lens.size and abs(size[0] * lens.size[1] / lens.size[0] - size[1]) >= max(1, size[0] / lens.size[0]):
        cause = f"the camera was calibrated at {lens.size[0]}x{lens.size[1]}, which is another shape"
        raise InputError.at("--image-size", cause, "Leave it out, or give the calibration for that size.")
    if lens.size is None and lens.model != "equirect" and _centre_offset(lens, size) > _MAX_CENTRE_OFFSET:
        warn(
            "principal_point_off_centre",
            f"The camera's principal point is far from the centre of a {size[0]}x{size[1]} image. "
            "Check that --image-size is the size at which it was calibrated.",
        )
    return lens.resized(size)


def _guessed_size(lens: Lens) -> Size:
    if lens.model == "equirect" or min(lens.principal_point) < 1:
        raise InputError.at("--camera", "this camera states no image size", "Give --image-size.")
    width, height = (round(2 * value + 1) for value in lens.principal_point)
    warn(
        "image_size_assumed",
        f"The calibration states no image size, so flow is taken over {width}x{height} pixels, centred on "
        "the principal point. Give --image-size.",
    )
    return width, height


def _centre_offset(lens: Lens, size: Size) -> float:
    """How far the principal point lies from the image's centre, as a share of the image."""
    return float(np.abs(np.divide(lens.principal_point, size) - 0.5).max())


@dataclass(frozen=True, eq=False)
class PrincetonSequence:
    """What a Princeton365 sequence folder holds besides the ground truth.

    `lens` is the user camera's. Its size and `fps` are known only where the video is present. The camera's
    poses are `ground_truth @ relative_transform`.
    """

    lens: Lens
    relative_transform: Floats
    depth_files: list[Path]
    fps: float | None


def read_sequence(folder: AnyPath) -> PrincetonSequence | None:
    """Read a Princeton365 sequence folder. None for anything but a folder with one ground truth."""
    folder = Path(folder)
    with reading(folder):
        found = [file.name.removesuffix(PRINCETON_SUFFIX) for file in princeton_files(folder)]
        return _read_sequence_files(folder, found[0]) if len(found) == 1 else None


def _read_sequence_files(folder: Path, name: str) -> PrincetonSequence:
    from p365_core.formats.calibration import load_rig

    matrix, relative = folder / f"{name}.user_camera_mtx.npy", folder / f"{name}.relative_transform.npy"
    for file in (matrix, relative):
        if not file.is_file():
            raise InputError.at(folder, f"this Princeton365 sequence lacks {file.name}", _FETCH)
    lens = load_rig(matrix).cameras[0].lens
    size, fps = _video_mode(folder / f"{name}.mp4")
    depths = [f for f in folder.iterdir() if f.name.startswith(f"{name}.depth_frame_") and f.suffix == ".h5"]
    depths.sort(key=lambda file: natural_key(file.name))
    return PrincetonSequence(lens.resized(size) if size else lens, _read_transform(relative), depths, fps)


def _read_transform(path: Path) -> Floats:
    stored = map_npy(path)
    if stored is None or stored.shape != (4, 4) or stored.dtype.kind not in "fiu":
        raise InputError.at(path, "this is not a NumPy array of 4x4 numbers", _FETCH)
    pose = np.array(stored, float)
    rotation = pose[:3, :3]
    rigid = np.isfinite(pose).all() and np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)
    if not rigid or np.linalg.det(rotation) < 0 or not np.allclose(pose[3], [0, 0, 0, 1]):
        raise InputError.at(path, "this matrix is not a rigid transform", _FETCH)
    return pose


def _video_mode(path: Path) -> tuple[tuple[int, int] | None, float | None]:
    """The (width, height) of the frames as a player shows them, and their rate."""
    if not path.is_file():
        return None, None
    from p365_capture.recordings.video import open_container

    try:
        with open_container(path) as container:
            track = container.streams.video[0]
            frame = next(container.decode(track))
            upright = round(frame.rotation / 90) % 2 == 0
            size = (frame.width, frame.height) if upright else (frame.height, frame.width)
            return size, float(track.average_rate) if track.average_rate else None
    except (InputError, IndexError, StopIteration):
        warn(
            "video_unreadable",
            f"{path} cannot be read as a video, so the image size and frame rate are unknown.",
        )
        return None, None
