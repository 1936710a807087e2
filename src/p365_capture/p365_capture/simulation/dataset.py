"""A simulated recording with everything needed to solve it, and its truth."""

import math
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.insv.telemetry import write_trailer
from p365_capture.simulation.cameras import Size, choose_rig, sees_underfoot
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.flaws import Flaws, choose_flaws, miscalibrated, misprinted
from p365_capture.simulation.motion import RIG_FROM_IMU, Motion, along_route, simulate_imu, walk
from p365_capture.simulation.processing import Processing
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Placement, Scene, default_boards, floor_scene
from p365_capture.site_plan import CAMERA, TAPE_SIGMA_M, load_site_plan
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
from p365_core.runtime.errors import InputError, UnsolvableError, check_range
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SIMULATION
from p365_core.runtime.terminal import progress
from p365_core.sensors.imu import Imu, ImuSamples
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet

VIDEO, DETECTIONS, TRUTH = "recording.mp4", "detections.csv", "truth.txt"
INSV, IMU, TRUE_CAMERA = "recording.insv", "imu.csv", "truth_camera.yaml"
TRUE_FLAWS, DISTANCES = "truth_flaws.yaml", "distances.csv"

_DEFAULT_BOARD_COUNT, _DEFAULT_CORNER_NOISE_PX = 12, 0.2
_IMU_RATE_HZ, _INSV_IMU_RATE_HZ = 200, 1000
_PLAN_FPS, _PLAN_CRF = 10.0, 23
MAX_FRAMES = 10**6
_OPTION_RANGES = {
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
    flaws: str = ""
    plan: Path | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _OPTION_RANGES.items():
            check_range(name, getattr(self, name), low, high)
        check_range("duration", self.duration, 0.001, MAX_FRAMES / self.fps)
        check_range("exposure", self.exposure, 0, 1 / self.fps)
        check_range("readout", self.readout, -1 / self.fps, 1 / self.fps)
        if self.plan and (self.boards or self.count):
            raise InputError.at("--plan", "a plan has its own boards", "Leave out --boards and --count.")

    @property
    def recording(self) -> str:
        """The recording's file name."""
        return DETECTIONS if self.detections else INSV if str(self.camera).lower() == "insta360" else VIDEO

    @property
    def stamps(self) -> Ints:
        """The frames' stamps (n,) in nanoseconds, from 0."""
        rate = Fraction(self.fps).limit_denominator(1001)
        frames = np.arange(max(round(self.duration * self.fps), 1), dtype=np.int64)
        return (frames * (SECOND * rate.denominator) + rate.numerator // 2) // rate.numerator


def plan_defaults(folder: Path) -> dict[str, Any]:
    """The options that film a planned take: its camera, its whole route, and a real video's compression."""
    plan = load_site_plan(folder)
    duration = along_route(plan.route, plan.height, plan.tilt)[1]
    return {"camera": folder / CAMERA, "duration": duration, "fps": _PLAN_FPS, "crf": _PLAN_CRF}


@dataclass(frozen=True, eq=False)
class SimulationSetup:
    """Everything that the options and their seed decide.

    `boards` and `calibration` are what a user believes, and `scene` and `rig` what is true.
    """

    boards: BoardSet
    scene: Scene
    rig: Rig
    motion: Motion
    flaws: Flaws
    calibration: Rig
    processing: Processing
    corner_noise_px: float


def build_setup(options: SimulationOptions) -> SimulationSetup:
    """Lay out the boards, and choose the rig and its walk."""
    rig, seed = choose_rig(options.camera, options.size), options.seed
    flaws = choose_flaws(options.flaws, rig, seed, fps=options.fps, detections=options.detections)
    if options.readout is not None and flaws.readout:
        flaws = replace(flaws, readout=options.readout)
    rig = _with_readout_and_imu(rig, replace(options, readout=flaws.readout or options.readout))
    if options.plan is None:
        boards = default_boards() if options.boards is None else load_boards(options.boards)
        check_range("count", options.count, 1, len(boards))
        scene = floor_scene(boards, options.count or min(len(boards), _DEFAULT_BOARD_COUNT), seed)
        motion, noise = _walk_for(scene, rig, seed), _DEFAULT_CORNER_NOISE_PX
    else:
        plan = load_site_plan(options.plan)
        boards, noise = plan.boards, plan.corner_noise_px
        scene = Scene(tuple(map(Placement, boards, plan.world_from_board)), seed=seed)
        motion, _ = along_route(plan.route, plan.height, plan.tilt, seed)
    calibration = miscalibrated(rig, flaws, seed) if flaws.lens or flaws.rig else rig
    processing = Processing(rig, motion, flaws, seed)
    return SimulationSetup(
        boards, misprinted(scene, flaws), rig, motion, flaws, calibration, processing, noise
    )


def write_truth(folder: Path, setup: SimulationSetup, stamps: Ints) -> None:
    """Write the calibration, the boards, and the true trajectory and map.

    The readout and the IMU's mounting are only in the true calibration, since a solver has to find them.
    """
    write_rig(folder / "camera.yaml", Rig(tuple(replace(c, readout=None) for c in setup.calibration.cameras)))
    write_rig(folder / TRUE_CAMERA, setup.rig)
    write_boards(folder / "boards.yaml", setup.boards)
    write_tum(folder / TRUTH, Trajectory(stamps, setup.motion(stamps / SECOND)))
    write_truth_map(folder / "truth_map.yaml", setup.scene)
    if setup.flaws != Flaws():
        _write_flaws(folder / TRUE_FLAWS, setup, stamps)


def _write_flaws(path: Path, setup: SimulationSetup, stamps: Ints) -> None:
    """Write each flaw's size, each sheet's bend, and the stabiliser's turn in each frame."""
    bends = {p.board.number: p.bend.round(7).tolist() for p in setup.scene.placements if p.bend is not None}
    turns = setup.processing.corrections(stamps / SECOND).round(7).tolist() if setup.flaws.stabilise else []
    write_document(path, {"format": 1, "flaws": asdict(setup.flaws), "bends": bends, "stabiliser": turns})


def simulate(folder: Path, options: SimulationOptions) -> Path:
    """Write the folder, whole or not at all, and return the path of its recording."""
    setup = build_setup(options)
    name = options.recording
    for other in {VIDEO, INSV, DETECTIONS, IMU} - {name, IMU if options.imu else name}:
        if (folder / other).exists():
            cause = f"this folder's {other} would not match the new truth"
            raise InputError.at(folder, cause, "Remove that file, or choose another output path.")
    with ResultFolder(folder, SIMULATION, [options.camera, options.boards, options.plan]).staged() as fresh:
        write = _write_detections if options.detections else _write_video
        write(fresh / name, setup, options)
        if name == INSV:
            write_trailer(
                fresh / name,
                setup.calibration,
                options.stamps,
                options.exposure,
                _imu_samples(setup, options),
            )
        write_truth(fresh, setup, options.stamps)
        if options.plan:
            _write_distances(fresh / DISTANCES, setup.scene, load_site_plan(options.plan).tapes, options.seed)
        if options.imu:
            write_imu(fresh / IMU, _imu_samples(setup, options))
    return folder / name


def _with_readout_and_imu(rig: Rig, options: SimulationOptions) -> Rig:
    """The rig with the readout that was asked for, and with an IMU only if one is needed."""
    readouts = [(c.readout or 0.0) if options.readout is None else options.readout for c in rig.cameras]
    cameras = tuple(replace(c, readout=readout) for c, readout in zip(rig.cameras, readouts, strict=True))
    if not options.imu and options.recording != INSV:
        return Rig(cameras)
    imu = rig.imu or Imu()
    rig_from_imu = RIG_FROM_IMU if imu.rig_from_imu is None else imu.rig_from_imu
    return Rig(cameras, replace(imu, rig_from_imu=rig_from_imu, offset=imu.offset or 0.0))


def _imu_samples(setup: SimulationSetup, options: SimulationOptions) -> ImuSamples:
    rate = _INSV_IMU_RATE_HZ if options.recording == INSV else _IMU_RATE_HZ
    span = 0.0, options.stamps[-1] / SECOND + 1 / options.fps
    return simulate_imu(setup.motion, setup.rig.imu or Imu(), span, rate, options.seed)


def _walk_for(scene: Scene, rig: Rig, seed: int) -> Motion:
    """A walk that suits the rig: a 360 camera passes over the boards, a narrower one looks down at them."""
    if sees_underfoot(rig):
        return walk(seed, radius=max(0.65 * scene.reach, 0.7))
    radius = max(0.85 * scene.reach, 0.7)
    return walk(seed, radius=radius, tilt=math.atan2(1.0, min(radius, 0.9)))


def _write_video(path: Path, setup: SimulationSetup, options: SimulationOptions) -> None:
    widths, heights = zip(*(camera.lens.known_size for camera in setup.rig.cameras), strict=True)
    if len(set(heights)) > 1:
        cause = "these cameras' images differ in height, so they cannot lie side by side in one video"
        raise InputError.at(options.camera, cause, "Give them one size with --size, or use --detections.")
    tracks = len(widths) if options.recording == INSV else 1
    size = sum(widths) // tracks, heights[0]
    check_size(size, "--size")
    noise = Sensor.noise if options.noise is None else options.noise
    processing, sensor = setup.processing, Sensor(options.exposure, noise=noise, seed=options.seed)
    renderer = Renderer(setup.scene, processing.sensors, sensor)
    stamps = options.stamps.tolist()
    with VideoWriter(path, size, options.fps, options.crf, tracks) as video:
        for stamp in progress(stamps, "Rendering", len(stamps)):
            raw = renderer.render(processing.sensor_motion, stamp / SECOND).images
            images = processing.images(list(raw.values()), stamp / SECOND)
            for track, image in enumerate(images if tracks > 1 else [np.hstack(images)]):
                video.write(image, stamp, track)


def _write_detections(path: Path, setup: SimulationSetup, options: SimulationOptions) -> None:
    noise = setup.corner_noise_px if options.noise is None else options.noise
    seconds, processing = options.stamps / SECOND, setup.processing
    detections = processing.detections(
        simulate_detections(
            setup.scene, processing.sensors, processing.sensor_motion, seconds, noise, options.seed
        )
    )
    if not len(detections.stamps):
        raise UnsolvableError(
            "no marker appears large enough to detect. Use a larger --size, or larger markers."
        )
    write_detections(path, detections)


def _write_distances(path: Path, scene: Scene, tapes: Ints, seed: int) -> None:
    """Write what a tape measure gives between the first corners of these pairs (k, 2) of boards."""
    rng, lines = np.random.default_rng([seed, 9]), ["from,to,distance,sigma"]
    for pair in tapes:
        ends = [scene.placements[board] for board in pair]
        start, end = (
            poses.transform(each.world_from_board, scene.marker_corners(each)[0])[0] for each in ends
        )
        length = np.linalg.norm(end - start) + rng.normal(0, TAPE_SIGMA_M)
        names = ",".join(f"marker:{each.board.first_id}:0" for each in ends)
        lines.append(f"{names},{length:.4f},{TAPE_SIGMA_M}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_truth_map(path: Path, scene: Scene) -> None:
    """Write each board's true `world_from_board` in the form of map.yaml."""
    boards = {each.board.number: poses.to_fields(each.world_from_board) for each in scene.placements}
    write_document(path, {"format": 1, "boards": boards})
