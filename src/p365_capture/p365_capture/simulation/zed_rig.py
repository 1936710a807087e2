"""The rig of `sim_node`: a 360 camera and a nominal ZED X on one walk among boards."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from p365_capture.recordings.feeds import join_images
from p365_capture.rig import names
from p365_capture.rig.mounts import write_mounts
from p365_capture.simulation.cameras import Size, check_size
from p365_capture.simulation.dataset import SimulationOptions, build_setup, write_truth
from p365_capture.simulation.motion import ImuErrors, SimulatedImu
from p365_capture.simulation.render import DepthRenderer, Renderer, Sensor
from p365_core.formats.calibration import write_rig
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SIMULATION
from p365_core.sensors.lens import Lens, centred_lens
from p365_core.sensors.rig import Camera, Rig

BASELINE = 0.12  # metres
MIN_DEPTH_M, MAX_DEPTH_M = 0.3, 15.0
START = SECOND  # the first stamp, since ROS takes zero for "no time"
IMU_RATE = 200  # hertz

# Under the 360 camera and tilted up, so that the boards stay below its view.
RIG_FROM_LEFT = poses.compose(poses.rotation_from_vector([math.radians(15), 0, 0]), [-0.06, 0.15, 0.03])
RIG_FROM_RIGHT = RIG_FROM_LEFT @ poses.compose(np.eye(3), [BASELINE, 0, 0])

_BODY_FROM_OPTICAL = poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
RIG_FROM_IMU = RIG_FROM_LEFT @ poses.invert(_BODY_FROM_OPTICAL)


def rectified_lens(size: tuple[int, int]) -> Lens:
    """The ZED's rectified lens at this image size: about 105 degrees across."""
    return centred_lens("pinhole", 0.385 * size[0], size)


def frame_links() -> list[tuple[str, str, Floats]]:
    """The ZED wrapper's static tf as (parent, child, parent_from_child), from the mounting hole down."""
    zed = names.ZED_SINCE_5_1
    links = [(names.ZED_BASE_FRAME, "zed_camera_center", poses.compose(np.eye(3), [0, 0, 0.016]))]
    for side, optical, y in (("left", zed.left_frame, 0.5), ("right", zed.right_frame, -0.5)):
        body = f"zed_{side}_camera_frame"
        links.append(("zed_camera_center", body, poses.compose(np.eye(3), [-0.01, y * BASELINE, 0])))
        links.append((body, optical, _BODY_FROM_OPTICAL))
    return [*links, ("zed_left_camera_frame", names.ZED_IMU_FRAME, np.eye(4))]


def as_measured(depth: Floats, lens: Lens) -> Floats:
    """Mark exact depths as the ZED does: -inf too near, +inf too far, NaN outside the right image."""
    outside_right = np.arange(depth.shape[1], dtype=np.float32) + 0.5 < lens.parameters[0] * BASELINE / depth
    marked = depth.astype(np.float32)
    marked[outside_right], marked[depth < MIN_DEPTH_M], marked[depth > MAX_DEPTH_M] = np.nan, -np.inf, np.inf
    return marked


@dataclass(frozen=True)
class RigSettings:
    """The parameters of sim_node. `size` is that of each of `camera`'s images."""

    camera: str = "equirect"
    size: Size | None = None
    zed_size: Size = (640, 400)
    duration: float = 10.0
    fps: float = 15.0
    count: int = 12
    seed: int = 0


class SimulatedRig:
    """Every sensor of the simulated rig, by stamp in nanoseconds. Each is set up on first use."""

    def __init__(self, settings: RigSettings) -> None:
        walk = SimulationOptions(
            settings.camera,
            settings.size,
            settings.duration,
            settings.fps,
            count=settings.count,
            exposure=0.0,
            seed=settings.seed,
        )
        check_size(settings.zed_size, "--zed_size")
        self._setup, self._seed = build_setup(walk), settings.seed
        self._exposure = min(Sensor.exposure, 1 / settings.fps)
        self.rig, self.stamps = self._setup.rig, START + walk.stamps
        if len({camera.lens.known_size[1] for camera in self.rig.cameras}) > 1:
            fix = "Give a calibration of the 360 camera alone: the simulator has a ZED of its own."
            raise InputError.at(settings.camera, "these cameras' images differ in height", fix)
        self.zed_lens = rectified_lens(settings.zed_size)
        self.imu = SimulatedImu(RIG_FROM_IMU, IMU_RATE, ImuErrors(), settings.seed)
        self._renderers: dict[int, Renderer] = {}

    def write(self, folder: Path) -> None:
        """The files that solve and score this walk, as `p365 simulate` writes them, and the ZED's."""
        with ResultFolder(folder, SIMULATION).staged() as fresh:
            write_truth(fresh, self._setup, self.stamps)
            write_mounts(fresh / "mounts.yaml", {names.ZED_MOUNT_FRAME: RIG_FROM_LEFT})
            left = Camera("left", self.zed_lens, RIG_FROM_LEFT)
            write_rig(fresh / "zed.yaml", Rig((left, Camera("right", self.zed_lens, RIG_FROM_RIGHT))))

    def world_from_rig(self, stamp: int) -> Floats:
        """The true pose (4, 4)."""
        return np.asarray(self._setup.motion(np.array([stamp / SECOND]))[0])

    def image(self, stamp: int) -> Image:
        """The 360 camera's images, side by side."""
        return join_images(self._renderer(0, self.rig).render(self._setup.motion, stamp / SECOND), self.rig)

    def zed_image(self, stamp: int, right: bool = False) -> Image:
        """The ZED's left or right rectified grey image."""
        rig_from_camera = RIG_FROM_RIGHT if right else RIG_FROM_LEFT
        renderer = self._renderer(1 + right, Rig.single(self.zed_lens))
        frame = renderer.render(lambda seconds: self._setup.motion(seconds) @ rig_from_camera, stamp / SECOND)
        return frame.images[0]

    def zed_depth(self, stamp: int) -> Floats:
        """The ZED's depth image in metres, registered to the left camera."""
        exact = self._depth.render(self.world_from_rig(stamp) @ RIG_FROM_LEFT, stamp / SECOND)
        return as_measured(exact, self.zed_lens)

    def zed_imu(self, after: int, until: int) -> tuple[Ints, Floats, Floats]:
        """The stamps, angular velocities and specific forces with `after < stamp <= until`."""
        step = SECOND // IMU_RATE
        stamps = np.arange(after // step + 1, until // step + 1) * step
        return stamps, *self.imu.measure(self._setup.motion, stamps / SECOND)

    @cached_property
    def _depth(self) -> DepthRenderer:
        return DepthRenderer(self._setup.scene, self.zed_lens)

    def _renderer(self, number: int, rig: Rig) -> Renderer:
        """The renderer of camera `number`, which has noise of its own."""
        if number not in self._renderers:
            sensor = Sensor(exposure=self._exposure, seed=3 * self._seed + number)
            self._renderers[number] = Renderer(self._setup.scene, rig, sensor)
        return self._renderers[number]
