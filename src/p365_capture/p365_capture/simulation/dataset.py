"""A simulated recording with everything needed to solve it, and its truth."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from p365_capture.insv.writer import write_trailer
from p365_capture.simulation.cameras import Size, choose_rig, sees_underfoot
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import RIG_FROM_IMU, Motion, simulate_imu, walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Scene, default_boards, floor_scene
from p365_capture.views.video_writer import VideoWriter, check_size
from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.detections import write_detections
from p365_core.formats.documents.io import write_document
from p365_core.formats.imu import write_imu
from p365_core.geometry import poses
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SIMULATION
from p365_core.runtime.terminal import progress
from p365_core.sensors.imu import Imu, ImuSamples
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet

VIDEO, DETECTIONS, TRUTH = "recording.mp4", "detections.csv", "truth.txt"
INSV, IMU, TRUE_CAMERA = "recording.insv", "imu.csv", "truth_camera.yaml"

_BOARDS_LAID, _CORNER_NOISE = 12, 0.2
_IMU_RATE, _INSV_IMU_RATE = 200, 1000
_MOST_FRAMES = 10**6
_LIMITS = {
    "duration": (0.001, 86400),
    "fps": (0.1, 1000),
    "noise": (0, 100),
    "crf": (1, 51),
    "seed": (0, 2**32),
}


@dataclass(frozen=True)
class SimulationOptions:
    """The options of `p365 simulate`. `noise` is in grey levels, or in pixels with `detections`."""

    camera: str | Path = "equirect"
    size: Size | None = None
    duration: float = 2.0
    fps: float = 60.0
    boards: Path | None = None
    count: int | None = None
    exposure: float = Sensor.exposure
    noise: float | None = None
    crf: int = 17
    seed: int = 0
    detections: bool = False
    readout: float | None = None
    imu: bool = False

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            _check_range(name, getattr(self, name), low, high)
        _check_range("duration", self.duration, 0.001, _MOST_FRAMES / self.fps)
        _check_range("exposure", self.exposure, 0, 1 / self.fps)
        _check_range("readout", self.readout, -1 / self.fps, 1 / self.fps)

    @property
    def recording(self) -> str:
        """The recording's file name."""
        return DETECTIONS if self.detections else INSV if str(self.camera).lower() == "insta360" else VIDEO

    @property
    def stamps(self) -> Ints:
        rate = Fraction(self.fps).limit_denominator(1001)
        frames = np.arange(max(round(self.duration * self.fps), 1), dtype=np.int64)
        return (frames * (SECOND * rate.denominator) + rate.numerator // 2) // rate.numerator


@dataclass(frozen=True, eq=False)
class Stage:
    """Everything that the settings and their seed decide."""

    boards: BoardSet
    scene: Scene
    rig: Rig
    motion: Motion


def build_setup(settings: SimulationOptions) -> Stage:
    boards = default_boards() if settings.boards is None else load_boards(settings.boards)
    rig, scene = _equip(choose_rig(settings.camera, settings.size), settings), _lay_out(boards, settings)
    return Stage(boards, scene, rig, _walk_round(scene, rig, settings.seed))


def write_truth(folder: Path, staged: Stage, stamps: Ints) -> None:
    """The readout and the IMU's mounting go with the truth, since a solver is to find them."""
    write_rig(folder / "camera.yaml", Rig(tuple(replace(c, readout=None) for c in staged.rig.cameras)))
    write_rig(folder / TRUE_CAMERA, staged.rig)
    write_boards(folder / "boards.yaml", staged.boards)
    write_tum(folder / TRUTH, Trajectory(stamps, staged.motion(stamps / SECOND)))
    write_truth_map(folder / "truth_map.yaml", staged.scene)


def simulate(folder: Path, settings: SimulationOptions) -> Path:
    """Write the folder, whole or not at all, and return the path of its recording."""
    staged = build_setup(settings)
    name = settings.recording
    for other in {VIDEO, INSV, DETECTIONS, IMU} - {name, IMU if settings.imu else name}:
        if (folder / other).exists():
            cause = f"this folder's {other} would not match the new truth"
            raise InputError.at(folder, cause, "Remove that file, or choose another output path.")
    with ResultFolder(folder, SIMULATION, [settings.camera, settings.boards]).staged() as fresh:
        write = _write_corners if settings.detections else _write_video
        write(fresh / name, staged.scene, staged.rig, staged.motion, settings)
        if name == INSV:
            write_trailer(
                fresh / name, staged.rig, settings.stamps, settings.exposure, _measure(staged, settings)
            )
        write_truth(fresh, staged, settings.stamps)
        if settings.imu:
            write_imu(fresh / IMU, _measure(staged, settings))
    return folder / name


def _check_range(name: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise InputError.at(f"--{name}", f"{value:g} is out of range", f"Choose from {low:g} to {high:g}.")


def _equip(rig: Rig, settings: SimulationOptions) -> Rig:
    """With the readout that was asked for, and an IMU only if one was."""
    readouts = [(c.readout or 0.0) if settings.readout is None else settings.readout for c in rig.cameras]
    cameras = tuple(replace(c, readout=readout) for c, readout in zip(rig.cameras, readouts, strict=True))
    if not settings.imu and settings.recording != INSV:
        return Rig(cameras)
    imu = rig.imu or Imu()
    rig_from_imu = RIG_FROM_IMU if imu.rig_from_imu is None else imu.rig_from_imu
    return Rig(cameras, replace(imu, rig_from_imu=rig_from_imu, offset=imu.offset or 0.0))


def _measure(staged: Stage, settings: SimulationOptions) -> ImuSamples:
    rate = _INSV_IMU_RATE if settings.recording == INSV else _IMU_RATE
    span = 0.0, settings.stamps[-1] / SECOND + 1 / settings.fps
    return simulate_imu(staged.motion, staged.rig.imu or Imu(), span, rate, settings.seed)


def _lay_out(boards: BoardSet, settings: SimulationOptions) -> Scene:
    _check_range("count", settings.count, 1, len(boards))
    return floor_scene(boards, settings.count or min(len(boards), _BOARDS_LAID), settings.seed)


def _walk_round(scene: Scene, rig: Rig, seed: int) -> Motion:
    """A 360 camera passes over the boards; a narrower one looks down at them from their edge."""
    if sees_underfoot(rig):
        return walk(seed, radius=max(0.65 * scene.reach, 0.7))
    radius = max(0.85 * scene.reach, 0.7)
    return walk(seed, radius=radius, tilt=math.atan2(1.0, min(radius, 0.9)))


def _write_video(path: Path, scene: Scene, rig: Rig, motion: Motion, settings: SimulationOptions) -> None:
    widths, heights = zip(*(camera.lens.known_size for camera in rig.cameras), strict=True)
    if len(set(heights)) > 1:
        cause = "these cameras' images differ in height, so they cannot lie side by side in one video"
        raise InputError.at(settings.camera, cause, "Give them one size with --size, or use --detections.")
    tracks = len(widths) if settings.recording == INSV else 1
    size = sum(widths) // tracks, heights[0]
    check_size(size, "--size")
    noise = Sensor.noise if settings.noise is None else settings.noise
    renderer = Renderer(scene, rig, Sensor(exposure=settings.exposure, noise=noise, seed=settings.seed))
    stamps = settings.stamps.tolist()
    with VideoWriter(path, size, settings.fps, settings.crf, tracks) as video:
        for stamp in progress(stamps, "Rendering", len(stamps)):
            images = list(renderer.render(motion, stamp / SECOND).images.values())
            for track, image in enumerate(images if tracks > 1 else [np.hstack(images)]):
                video.write(image, stamp, track)


def _write_corners(path: Path, scene: Scene, rig: Rig, motion: Motion, settings: SimulationOptions) -> None:
    noise = _CORNER_NOISE if settings.noise is None else settings.noise
    detections = simulate_detections(scene, rig, motion, settings.stamps / SECOND, noise, settings.seed)
    if not len(detections.stamps):
        raise UnsolvableError(
            "no marker appears large enough to detect. Use a larger --size, or larger markers."
        )
    write_detections(path, detections)


def write_truth_map(path: Path, scene: Scene) -> None:
    boards = {
        placement.board.number: {
            "position": placement.world_from_board[:3, 3],
            "orientation": poses.quaternion_from_rotation(placement.world_from_board),
        }
        for placement in scene.placements
    }
    write_document(path, {"format": 1, "boards": boards})
