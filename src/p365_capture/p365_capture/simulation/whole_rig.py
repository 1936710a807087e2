"""A 360 camera and a ZED X on one walk among boards."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from p365_capture import names
from p365_capture.mounts import write_mounts
from p365_capture.side_by_side import join
from p365_capture.simulation import zed
from p365_capture.simulation.cameras import Size, check_size
from p365_capture.simulation.dataset import TRUTH, Settings, stage, write_truth
from p365_capture.simulation.depth import DepthRenderer
from p365_capture.simulation.imu import ImuErrors, SimulatedImu
from p365_capture.simulation.render import Renderer
from p365_capture.simulation.sensor import Sensor
from p365_core.formats.calibration import write_rig
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.atomic import whole_folder
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Camera, Rig

START = SECOND  # the first stamp, since ROS takes zero for "no time"
IMU_RATE = 200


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
    """Each sensor is set up when it is first asked for."""

    def __init__(self, settings: RigSettings) -> None:
        s = settings
        walk = Settings(s.camera, s.size, s.duration, s.fps, count=s.count, exposure=0.0, seed=s.seed)
        check_size(s.zed_size, "--zed_size")
        self._stage, self._seed, self._exposure = stage(walk), s.seed, min(Sensor.exposure, 1 / s.fps)
        self.rig, self.stamps = self._stage.rig, START + walk.stamps
        if len({camera.lens.known_size[1] for camera in self.rig.cameras}) > 1:
            fix = "Give a calibration of the 360 camera alone: the simulator has a ZED of its own."
            raise InputError.at(s.camera, "these cameras' images differ in height", fix)
        self.zed_lens = zed.rectified_lens(s.zed_size)
        self.imu = SimulatedImu(zed.RIG_FROM_IMU, IMU_RATE, ImuErrors(), s.seed)
        self._renderers: dict[int, Renderer] = {}

    def write(self, folder: Path) -> None:
        """The files that solve and score this walk, as `p365 simulate` writes them, and the ZED's."""
        with whole_folder(folder, TRUTH) as fresh:
            write_truth(fresh, self._stage, self.stamps)
            write_mounts(fresh / "mounts.yaml", {names.ZED_MOUNT_FRAME: zed.RIG_FROM_LEFT})
            left = Camera("left", self.zed_lens, zed.RIG_FROM_LEFT)
            write_rig(fresh / "zed.yaml", Rig((left, Camera("right", self.zed_lens, zed.RIG_FROM_RIGHT))))

    def world_from_rig(self, stamp: int) -> Floats:
        return np.asarray(self._stage.motion(np.array([stamp / SECOND]))[0])

    def image(self, stamp: int) -> Image:
        """The rig's cameras, side by side."""
        return join(self._renderer(0, self.rig).render(self._stage.motion, stamp / SECOND), self.rig)

    def zed_image(self, stamp: int, right: bool = False) -> Image:
        rig_from_camera = zed.RIG_FROM_RIGHT if right else zed.RIG_FROM_LEFT
        renderer = self._renderer(1 + right, Rig.single(self.zed_lens))
        frame = renderer.render(lambda seconds: self._stage.motion(seconds) @ rig_from_camera, stamp / SECOND)
        return frame.images[0]

    def zed_depth(self, stamp: int) -> Floats:
        exact = self._depth.render(self.world_from_rig(stamp) @ zed.RIG_FROM_LEFT, stamp / SECOND)
        return zed.as_measured(exact, self.zed_lens)

    def zed_imu(self, after: int, until: int) -> tuple[Ints, Floats, Floats]:
        """The stamps, angular velocities and specific forces of the samples in that span."""
        step = SECOND // IMU_RATE
        stamps = np.arange(after // step + 1, until // step + 1) * step
        return stamps, *self.imu.measure(self._stage.motion, stamps / SECOND)

    @cached_property
    def _depth(self) -> DepthRenderer:
        return DepthRenderer(self._stage.scene, self.zed_lens)

    def _renderer(self, number: int, rig: Rig) -> Renderer:
        """Each has noise of its own."""
        if number not in self._renderers:
            sensor = Sensor(exposure=self._exposure, seed=3 * self._seed + number)
            self._renderers[number] = Renderer(self._stage.scene, rig, sensor)
        return self._renderers[number]
