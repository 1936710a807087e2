"""The images behind a trajectory: finding the recording, posing its frames, and making pinhole cameras.

The export formats know only pinhole cameras. A camera that they can describe is passed through, and any
other is replaced by rendered views.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np

from p365_capture.recordings.recording import Recording, open_recording
from p365_capture.rig.mounts import camera_in_frame, camera_of
from p365_capture.views.renderer import View, ViewRenderer, check_coverage, locate_view, parse_views
from p365_core.formats.bags.files import is_bag
from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_dataset.export.options import SETTINGS, ExportOptions
from p365_dataset.export.source import ExportSource
from p365_gt.frontend.reading import holds_images
from p365_gt.pipeline.lenses.corners import unknown_rig

_PINHOLE_MODELS = ("pinhole", "rational")
_SPHERE_PANS_DEG = {"front": 0, "right": 90, "back": 180, "left": -90}


@dataclass(frozen=True, eq=False)
class ExportCamera:
    """A pinhole camera of the export, made from the recording's cameras with the indices `sources`."""

    name: str
    lens: Lens
    rig_from_camera: Floats
    sources: tuple[int, ...]
    renderer: ViewRenderer | None = None

    def image(self, images: Mapping[int, Image]) -> Image | None:
        """This camera's image from a frame's images, or None if the frame lacks one that it needs."""
        own = {position: images[index] for position, index in enumerate(self.sources) if index in images}
        if self.renderer is None:
            return own.get(0)
        return self.renderer.render(own)[0] if self.renderer.cameras <= own.keys() else None


@dataclass(frozen=True, eq=False)
class PosedFrame:
    """A frame with its pose, if it has one, and with its images by camera, if a recording is read."""

    number: int
    stamp: int
    world_from_rig: Floats | None
    images: dict[int, Image] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class PosedImage:
    """One exported image. `camera` is an index into the export's cameras, and `name` the file's."""

    camera: int
    name: str
    stamp: int
    world_from_camera: Floats


class Footage:
    """A source with its recording, if one is read. `rig_cameras` are posed in the trajectory's body frame."""

    def __init__(self, source: ExportSource, options: ExportOptions, colour: bool = True) -> None:
        self._source, self._options = source, options
        self.recording = _open_images(source, options, colour)
        self.rig_cameras = _rig_cameras(source, options, self.recording)

    def cameras(self, distortion_terms: int, default_views: Sequence[str] = ()) -> list[ExportCamera]:
        """The cameras that `--view` or `--use` choose. By default `default_views`, or else all of the rig.

        `distortion_terms` is how many of OpenCV's terms the format can hold.
        """
        options, names = self._options, [camera.name for camera in self.rig_cameras]
        opened_with_use = self._source.folder is None and self.recording is not None
        use = [] if opened_with_use else list(dict.fromkeys(options.use))
        if unknown := [name for name in use if name not in names]:
            raise InputError.at(
                "--use", f"there is no camera {unknown[0]}", f"Choose among {', '.join(names)}."
            )
        if options.view and use:
            raise InputError.at("--use", "a view is rendered from the whole rig", "Give --view or --use.")
        if options.view or default_views:
            return _view_cameras(self.rig_cameras, options.view or default_views)
        cameras = [
            camera
            for index in map(names.index, use or names)
            for camera in _as_pinholes(
                self.rig_cameras[index], index, 0 if options.undistort else distortion_terms
            )
        ]
        return _with_file_names(cameras)

    def frames(self) -> Iterator[PosedFrame]:
        """Yield every frame. A result poses only its own frames; other trajectories are interpolated."""
        track, is_result = self._source.track, self._source.folder is not None
        stamps = track.trajectory.stamps
        bridged = gap_free_steps(stamps, track.lost) & (track.timed and not is_result)
        posed = count = 0
        for stamp, images in self._stamps_and_images():
            by_number = not track.timed and not is_result and images is not None
            at = np.array([count * SECOND if by_number else stamp])
            pose = interpolate(track.trajectory, at)[0] if can_interpolate(stamps, bridged, at)[0] else None
            yield PosedFrame(count, stamp, pose, images)
            posed += pose is not None
            count += 1
        if self.recording is not None:
            self._check_recording_matches(self.recording.path, posed, count)

    def write_images(self, cameras: Sequence[ExportCamera], folder: Path, pattern: str) -> list[PosedImage]:
        """Write each camera's image of every `--every`-th posed frame. Without a recording, only list them.

        A file's name is `pattern` with the camera's `index` and `name` and the frame's `number` and `stamp`.
        """
        written = []
        posed = (frame for frame in self.frames() if frame.world_from_rig is not None)
        for frame in (frame for count, frame in enumerate(posed) if count % self._options.every == 0):
            for index, camera in enumerate(cameras):
                name = pattern.format(index=index, name=camera.name, number=frame.number, stamp=frame.stamp)
                if frame.images is not None:
                    if (image := camera.image(frame.images)) is None:
                        continue
                    _write_image(folder / name, image)
                written.append(
                    PosedImage(index, name, frame.stamp, frame.world_from_rig @ camera.rig_from_camera)
                )
        if missing := set(range(len(cameras))) - {image.camera for image in written}:
            cause = f"no exported frame has the images for {cameras[min(missing)].name}"
            raise InputError.at(self._source.track.source, cause, "Change --every, --use or --view.")
        return written

    def _stamps_and_images(self) -> Iterator[tuple[int, dict[int, Image] | None]]:
        if self.recording is None:
            yield from ((stamp, None) for stamp in self._source.frame_stamps().tolist())
            return
        with closing(self.recording.frames()) as frames:
            for frame in progress(frames, "Exporting", self.recording.length):
                yield frame.stamp, frame.images

    def _check_recording_matches(self, path: Path, posed: int, count: int) -> None:
        track, is_result = self._source.track, self._source.folder is not None
        if is_result and (lacking := len(track.trajectory) - posed) > 0:
            cause = f"it lacks {lacking} of the frames that {track.source} has poses for"
            raise InputError.at(path, cause, "Give --recording the one that it was solved from.")
        if not track.timed and not is_result:
            self._source.check_frame_numbers(path, count)
        if not posed:
            cause = f"none of its {count} frames lies within {track.source}"
            raise InputError.at(path, cause, "Put both on one clock. A video's stamps start at 0.")
        if posed < count:
            warn("export_frames_unposed", f"{count - posed} of the {count} frames of {path} have no pose.")


def _write_image(path: Path, image: Image) -> None:
    """The file is written by Python, since OpenCV's own writer hides a full disk."""
    pixels = cv2.cvtColor(image, cv2.COLOR_RGB2BGR) if image.ndim == 3 else image
    flags = [cv2.IMWRITE_JPEG_QUALITY, SETTINGS.jpeg_quality] if path.suffix == ".jpg" else []
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix, pixels, flags)[1].tobytes())


def _open_images(source: ExportSource, options: ExportOptions, colour: bool) -> Recording | None:
    """Open `--recording`, or else the one that the result was solved from. None if no images are exported."""
    solved_from = source.settings.get("recording")
    if options.images is False:
        if options.recording is not None:
            raise InputError.at("--recording", "it is read only for its images", "Leave out --no-images.")
        return None
    if source.folder is None:
        return _open_for_trajectory(source, options, colour)
    path = options.recording or source.find_input("recording")
    if (
        options.recording is None
        and isinstance(solved_from, str)
        and not holds_images(path or Path(solved_from))
    ):
        if not options.images:
            message = f"{source.folder} was not solved from images, so none are written. Give --recording."
            warn("export_without_images", message)
            return None
        path = None
    if path is None:
        cause = f"its images cannot be found in {solved_from or 'a recording'}"
        raise InputError.at(options.source, cause, "Give --recording, or --no-images.")
    if solved_from and holds_images(Path(solved_from)) and Path(solved_from).name != path.name:
        warn(
            "export_other_recording",
            f"{source.folder} was solved from {solved_from}. Its poses are right only if {path} has the same "
            "frames.",
        )
    calibration, use = _original_calibration(source, options), source.settings.get("use") or ()
    if unknown_rig(path, calibration, use):  # the result found its own lens
        calibration = source.rig
    return open_recording(path, calibration, use, colour).of_run(source.settings.get("run") or 1)


def _open_for_trajectory(source: ExportSource, options: ExportOptions, colour: bool) -> Recording:
    """Open the images for a trajectory. By default they are those of the camera that it names, if any.

    A file under a result's sensors/ has the result's rig, and the recording that gave its stamps.
    """
    path = options.recording
    if path is None:
        remembered = source.find_input("stamps") or source.find_input("recording")
        if remembered is None or not holds_images(remembered):
            cause = "a trajectory holds no images"
            raise InputError.at(options.source, cause, "Give --recording, or --no-images.")
        path = remembered
    calibration = options.camera or source.reference.own_rig
    return open_recording(path, calibration, options.use or _own_camera(source, path, calibration), colour)


def _own_camera(source: ExportSource, path: Path, calibration: Rig | str | None) -> list[str]:
    """The camera whose poses a trajectory holds, if the bag's images would be taken as another device's."""
    if calibration is None or not (path.exists() and is_bag(path)):
        return []
    rig = calibration if isinstance(calibration, Rig) else load_rig(calibration, unplaced=True)
    camera = camera_in_frame(rig, source.track.body_frame or "")
    return [camera.name] if camera and camera not in rig.devices[0] else []


def _original_calibration(source: ExportSource, options: ExportOptions) -> Rig | Path | str | None:
    """The calibration that the result started from, which tells which image belongs to which camera."""
    named = source.settings.get("camera")
    if options.camera is not None or named in (None, "equirect"):
        return options.camera or named
    if (file := source.reference.find_input("camera")) is None and source.settings.get("use"):
        if (own := source.reference.own_rig) and any(camera.topic for camera in own.cameras):
            return own
        raise InputError.at(options.source, f"its calibration, {named}, cannot be found", "Give --camera.")
    return file or source.rig


def _rig_cameras(source: ExportSource, options: ExportOptions, recording: Recording | None) -> list[Camera]:
    """The cameras in the recording's order. A result keeps its own lenses, which may have been refined."""
    if (solved := source.rig) is None:
        if recording is not None:
            whole: Rig | None = recording.whole_rig
        else:
            whole = load_rig(options.camera) if options.camera else source.reference.own_rig
        if whole is None:
            raise InputError.at(options.source, "a trajectory carries no calibration", "Give --camera.")
        cameras = _in_trajectory_frame(source.track, whole, (recording.rig if recording else whole).names)
    elif recording is None:
        cameras = list(solved.cameras)
    elif recording.rig.names != solved.names:
        cause = (
            f"its cameras are {', '.join(recording.rig.names)}, and the result's {', '.join(solved.names)}"
        )
        raise InputError.at(
            recording.path, cause, "Give --recording and --camera as they were for the result."
        )
    else:
        pairs = zip(solved.cameras, recording.rig.cameras, strict=True)
        cameras = [own.resized(recorded.lens.known_size) for own, recorded in pairs]
    if unsized := [camera.name for camera in cameras if camera.lens.size is None]:
        cause = f"the calibration of {unsized[0]} states no image size"
        raise InputError.at(options.source, cause, "Export it with the images of its --recording.")
    return cameras


def _in_trajectory_frame(track: Track, whole: Rig, names: Sequence[str]) -> list[Camera]:
    """The named cameras, relative to the one that the trajectory names or else to the calibration's first."""
    body = camera_of(track, whole)
    if body is None and names[0] != whole.names[0]:
        warn(
            "export_camera_assumed",
            f"The trajectory is taken as that of {whole.names[0]}, the calibration's first camera. If it is "
            f"that of {names[0]}, give a calibration that starts with it.",
        )
    body_from_rig = poses.invert((body or whole.cameras[0]).rig_from_camera)
    chosen = (whole.cameras[whole.names.index(name)] for name in names)
    return [replace(camera, rig_from_camera=body_from_rig @ camera.rig_from_camera) for camera in chosen]


def _view_cameras(cameras: Sequence[Camera], descriptions: Sequence[str]) -> list[ExportCamera]:
    """The views of `--view`, each rendered from the whole rig."""
    rig, views = Rig(tuple(cameras)), []
    for view in parse_views(descriptions, "--view"):
        renderer, rig_from_view = ViewRenderer(rig, [view]), locate_view(rig, view)
        check_coverage(renderer, "--view")
        centres = np.array([rig.cameras[index].rig_from_camera[:3, 3] for index in renderer.cameras])
        offset = np.linalg.norm(centres - rig_from_view[:3, 3], axis=1).max()
        if offset > SETTINGS.max_lens_offset_m:
            warn(
                "export_view_parallax",
                f"view {view.name} joins lenses that are {1000 * offset:.0f} mm apart, so no one pose fits "
                "all of its pixels.",
            )
        body_from_view = cameras[0].rig_from_camera @ rig_from_view
        views.append(ExportCamera(view.name, view.lens, body_from_view, tuple(range(len(cameras))), renderer))
    return views


def _as_pinholes(camera: Camera, index: int, distortion_terms: int) -> list[ExportCamera]:
    """The camera itself if the format can hold it, else four views of a sphere or one undistorted view."""
    lens = camera.lens
    is_pinhole = lens.model in _PINHOLE_MODELS
    if is_pinhole and not any(lens.parameters[4 + distortion_terms :]):
        return [ExportCamera(camera.name, lens, camera.rig_from_camera, (index,))]
    side = max(2 * round(lens.focal), 2)  # 90 degrees at the lens's own resolution
    if lens.model == "equirect":
        views = [View(name, math.radians(pan), size=(side, side)) for name, pan in _SPHERE_PANS_DEG.items()]
    else:
        views = [_widest_view(camera, lens.known_size if is_pinhole else (side, side))]
    return [
        ExportCamera(
            view.name,
            view.lens,
            camera.rig_from_camera @ view.rig_from_view,
            (index,),
            ViewRenderer(Rig.single(lens), [view]),
        )
        for view in views
    ]


def _widest_view(camera: Camera, size: tuple[int, int]) -> View:
    """The view along the optical axis, narrowed until all of its border lies within the camera's image."""
    lens, steps = camera.lens, np.linspace(0, 1, 33)
    border = np.array([point for t in steps for point in ((t, 0), (t, 1), (0, t), (1, t))]) * size - 0.5
    view = View(camera.name, fov=2 * math.atan(size[0] / 2 / lens.focal), size=size)
    while not lens.in_image(lens.project(view.lens.unproject(border))).all():
        view = replace(view, fov=SETTINGS.fov_step * view.fov)
        if view.fov < SETTINGS.min_fov_rad:
            raise InputError.at(camera.name, "its axis lies outside its image", "Choose a view with --view.")
    return view


def _with_file_names(cameras: Sequence[ExportCamera]) -> list[ExportCamera]:
    """Rename the cameras so that their names are safe, and distinct, on any file system."""
    names = [re.sub(r"[^A-Za-z0-9-]+", "_", camera.name).strip("_")[:64] or "cam" for camera in cameras]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names)]
    return [replace(camera, name=name) for camera, name in zip(cameras, names, strict=True)]
