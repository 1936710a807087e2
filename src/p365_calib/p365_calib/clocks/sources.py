"""The inputs of `calibrate time`: whether a path holds IMU samples, poses or images, and its rotation."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from p365_calib.clocks.settings import SETTINGS
from p365_capture.insv.trailer import is_insv
from p365_capture.recordings.imu import IMU_TYPE, imu_in_folder, read_imu
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.imu import holds_imu
from p365_core.formats.text.files import AnyPath, open_binary, open_text, reading
from p365_core.formats.text.header import Column, has_header
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry.arrays import Image
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.attitude import Attitude

SourceKind = Literal["imu", "trajectory", "video"]

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_DETECTIONS = [Column(name) for name in ("u0", "v0", "u3", "v3")]
_TABLES = (".csv", ".tsv", ".txt", ".tum", ".xlsx", ".npy", ".npz", ".pkl")
_UNTIMED = "its stamps only count frames, and are no times"


@dataclass(frozen=True)
class ClockSource:
    """One input. `choice` is the topic, track or camera that was named after a colon.

    `kinds` lists what the path holds. The first of them is used.
    """

    path: Path
    choice: str
    kinds: tuple[SourceKind, ...]

    @property
    def kind(self) -> SourceKind:
        """What this input is read as."""
        return self.kinds[0]

    def as_video(self) -> "ClockSource":
        """This input read as a video, if it holds one."""
        return replace(self, kinds=("video",)) if "video" in self.kinds else self

    def __str__(self) -> str:
        return f"{self.path}:{self.choice}" if self.choice else str(self.path)


def identify(given: AnyPath) -> ClockSource:
    """Find out what a path, or `PATH:CHOICE`, holds. Raises InputError if it cannot be read."""
    with reading(given):
        path, choice = split_choice(given)
        return ClockSource(path, choice, _kinds(path, choice))


def identify_both(a: AnyPath, b: AnyPath, prefer_video: bool = False) -> tuple[ClockSource, ClockSource]:
    """Identify two inputs. A recording that has an IMU stands for that IMU.

    It stands for its video if the same file is both inputs, or with `prefer_video` if the other is an IMU.
    """
    first, second = identify(a), identify(b)
    if "video" not in (first.kind, second.kind):
        same_file = first.path.samefile(second.path)
        if "video" in first.kinds and (same_file or (prefer_video and second.kind == "imu")):
            return first.as_video(), second
        if "video" in second.kinds and (same_file or (prefer_video and first.kind == "imu")):
            return first, second.as_video()
    return first, second


def select_cameras(
    sources: tuple[ClockSource, ClockSource], use: Sequence[str]
) -> tuple[ClockSource, ClockSource]:
    """The inputs with each video's camera set by `--use`, in order."""
    if use and len(use) != (videos := sum(source.kind == "video" for source in sources)):
        fix = "Give it once for each video, in order." if videos else "Leave it out."
        raise InputError.at("--use", f"{videos} of the two inputs are videos, and this names {len(use)}", fix)
    names = iter(use)
    a, b = (replace(s, choice=next(names, s.choice)) if s.kind == "video" else s for s in sources)
    return a, b


def _kinds(path: Path, choice: str) -> tuple[SourceKind, ...]:
    """What a path holds, with the preferred kind first."""
    if path.exists() and is_bag(path):
        return _kinds_in_bag(path, choice)
    if path.is_dir():
        return ("video",) if choice else _kinds_in_folder(path)
    with open_binary(path):  # an unreadable file gets its error here
        pass
    if is_insv(path):
        return ("video",) if choice else ("imu", "video")
    if path.suffix.lower() not in _TABLES and not _is_text(path):
        return ("trajectory",) if path.suffix.lower() == ".c3d" else ("video",)
    if path.suffix.lower() in (".csv", ".tsv", ".txt") and has_header(path, _DETECTIONS):
        cause = "detections tell no motion without their boards"
        raise InputError.at(path, cause, "Solve them with p365 gt, and give its folder.")
    return ("imu",) if not choice and holds_imu(path) else ("trajectory",)


def _is_text(path: Path) -> bool:
    try:
        with open_text(path):
            return True
    except InputError:
        return False


def _kinds_in_folder(folder: Path) -> tuple[SourceKind, ...]:
    if imu_in_folder(folder) and not (folder / "trajectory.txt").is_file():
        return ("imu", "video")
    named = ("trajectory.txt", "groundtruth.txt", "*.gt_trajectory.txt")
    return ("trajectory",) if any(any(folder.glob(name)) for name in named) else ("video",)


def _kinds_in_bag(path: Path, choice: str) -> tuple[SourceKind, ...]:
    from p365_core.formats.bags.reader import Bag

    topics = [topic for topic in Bag(path).topics.values() if topic.count]
    types = {topic.type for topic in topics if not choice or topic.name.lstrip("/") == choice.lstrip("/")}
    video: tuple[SourceKind, ...] = ("video",) if types & set(_IMAGE_TYPES) else ()
    if IMU_TYPE in types:
        return ("imu", *video)
    return ("trajectory",) if not video or (not choice and _has_poses(path)) else video


def _has_poses(path: Path) -> bool:
    try:
        return len(read_trajectory(path).trajectory) > 1
    except InputError:
        return False


@dataclass(frozen=True, eq=False)
class RotationSignal:
    """An input's orientation over time.

    `rigid` is False for a video through a guessed lens, whose rotations are distorted. `track` is set for a
    trajectory, and `camera` and `rig` for a calibrated video.
    """

    source: ClockSource
    attitude: Attitude
    rigid: bool = True
    track: Track | None = None
    camera: Camera | None = None
    rig: Rig | None = None


def read_signal(source: ClockSource, camera: str | None = None, may_guess: bool = True) -> RotationSignal:
    """Read an input's rotation. `camera` is a video's calibration, which is required unless `may_guess`."""
    if source.kind == "imu":
        return RotationSignal(source, Attitude.from_gyro(read_imu(str(source), need_force=False)))
    if source.kind == "video":
        return _read_video(source, camera, may_guess)
    track = read_trajectory(str(source))
    if not track.timed:
        raise InputError.at(str(source), _UNTIMED, "Give each pose its time in seconds.")
    return RotationSignal(source, Attitude.from_trajectory(track.trajectory), track=track)


def read_images(source: ClockSource) -> Iterator[tuple[int, Image]]:
    """The stamped grey images of the chosen or the first camera, as they are stored."""
    from p365_capture.recordings.recording import open_stream
    from p365_capture.recordings.stream import read_ahead

    stream = open_stream(source.path, source.choice)
    _refuse_untimed(source, stream.timed)
    with closing(read_ahead(stream.read(False))) as read:
        yield from progress(read, f"Reading {source.path.name}", stream.length)


def _read_video(source: ClockSource, calibration: str | None, may_guess: bool) -> RotationSignal:
    """A video's rotation from image motion, through its calibration or else a guessed lens."""
    from p365_calib.clocks.image_motion import camera_attitude, guess_lens, track_corners
    from p365_capture.recordings.recording import open_recording

    try:
        recording = open_recording(source.path, calibration, [source.choice] if source.choice else ())
    except InputError:  # any fault but the lack of a calibration comes up again below
        if calibration is not None or not may_guess:
            raise
        tracks = track_corners(read_images(source))
        warn(
            "lens_guessed",
            f"{source} has no calibration, so its lens is guessed. --camera gives a finer offset.",
        )
        return _checked_tracking(
            RotationSignal(source, camera_attitude(tracks, guess_lens(tracks)), rigid=False)
        )
    _refuse_untimed(source, recording.timed)
    with closing(recording.frames()) as read:
        frames = progress(read, f"Reading {source.path.name}", recording.length)
        tracks = track_corners((frame.stamp, frame.images[0]) for frame in frames if 0 in frame.images)
    rig = recording.whole_rig
    camera = rig.cameras[rig.names.index(recording.rig.names[0])]
    attitude = camera_attitude(tracks, camera.lens, camera.readout or 0.0)
    return _checked_tracking(RotationSignal(source, attitude, camera=camera, rig=rig))


def _refuse_untimed(source: ClockSource, timed: bool) -> None:
    if not timed:
        raise InputError.at(
            source.path, _UNTIMED, "Give a video or a bag, or name the images by their stamps."
        )


def _checked_tracking(signal: RotationSignal) -> RotationSignal:
    """Refuse, or warn of, a video in which many frames could not be tracked."""
    joined = signal.attitude.joined
    if joined.sum() < SETTINGS.min_tracked_pairs:
        raise UnsolvableError(
            f"{signal.source}: the picture can be followed through only {joined.sum()} frames. "
            "Film a lit, textured scene for 10 s or more."
        )
    if joined.mean() < SETTINGS.min_tracked_fraction:
        warn(
            "frames_not_tracked",
            f"{signal.source}: {(~joined).sum()} of {len(joined)} frames could not be followed.",
        )
    return signal
