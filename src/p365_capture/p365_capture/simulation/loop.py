"""A walk round a ring corridor, with the carrier in view and boards only where it starts and ends."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_capture.simulation.carrier import Carrier
from p365_capture.simulation.corridor import Corridor
from p365_capture.simulation.dataset import IMU, TRUTH, VIDEO, write_truth_map
from p365_capture.simulation.imu import RIG_FROM_IMU, ImuErrors, simulate_imu
from p365_capture.simulation.motion import RAMP, stride_round
from p365_capture.simulation.render import Renderer
from p365_capture.simulation.scene import Placement, Scene
from p365_capture.simulation.sensor import Sensor
from p365_capture.video_writer import VideoWriter
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.imu import write_imu
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.atomic import whole_folder
from p365_core.runtime.terminal import progress
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout

_SPEED = 1.3  # m/s
_MARKER_PIXELS = 42  # from a metre away
_BOARDS_LIE = 3.0  # seconds from either end: the two groups are never in one frame
_SPOTS = ((0.5, -0.55), (0.6, 0.6), (1.7, 0.3))  # m along the ring, and outwards
_GYRO_BIAS, _ACCEL_BIAS = 0.003, 0.05


@dataclass(frozen=True)
class Loop:
    """`length` is in metres. With `copies`, the corridor is that many parts which look the same."""

    length: float = 40.0
    fps: float = 10.0
    seed: int = 0
    copies: int = 1

    @property
    def duration(self) -> float:
        return self.length / _SPEED + 2 * RAMP


def simulate_loop(folder: Path, rig: Rig, loop: Loop) -> Path:
    """Write a folder as `p365 simulate` does, and return its recording. The IMU has the rig's noise."""
    imu = rig.imu or Imu()
    imu = replace(imu, rig_from_imu=RIG_FROM_IMU, offset=0.0) if imu.rig_from_imu is None else imu
    errors = ImuErrors(imu.noise.gyro_density, imu.noise.accel_density, _GYRO_BIAS, _ACCEL_BIAS)
    marker = round(_MARKER_PIXELS / rig.cameras[0].lens.focal, 2)
    boards = BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", marker, 3, 3, gap=marker / 5), count=6)])
    corridor, motion = (
        Corridor(loop.length, loop.seed, loop.copies),
        stride_round(loop.length, _SPEED, loop.seed),
    )
    scene = Scene(_placements(boards, corridor.radius, loop.duration))
    renderer, carrier = Renderer(scene, rig, Sensor(seed=loop.seed), corridor), Carrier(rig)
    stamps = np.rint(np.arange(int(loop.duration * loop.fps)) * SECOND / loop.fps).astype(np.int64)
    widths, heights = zip(*(camera.lens.known_size for camera in rig.cameras), strict=True)
    with whole_folder(folder, TRUTH) as fresh:
        with VideoWriter(fresh / VIDEO, (sum(widths), heights[0]), loop.fps) as video:
            for stamp in progress(stamps.tolist(), "Rendering", len(stamps)):
                frame = carrier.paint(renderer.render(motion, stamp / SECOND))
                video.write(np.hstack(list(frame.images.values())), stamp)
        samples = simulate_imu(motion, imu, (-0.1, loop.duration + 0.1), 500, loop.seed, errors)
        write_imu(fresh / IMU, samples)
        write_rig(fresh / "camera.yaml", Rig(rig.cameras, imu))
        write_boards(fresh / "boards.yaml", boards)
        write_truth_map(fresh / "truth_map.yaml", scene)
        write_tum(fresh / TRUTH, Trajectory(stamps, motion(stamps / SECOND)))
    return folder / VIDEO


def _placements(boards: BoardSet, radius: float, duration: float) -> list[Placement]:
    placements: list[Placement] = []
    for side, span in ((1, (-math.inf, _BOARDS_LIE)), (-1, (duration - _BOARDS_LIE, math.inf))):
        for along, outwards in _SPOTS:
            board = boards[len(placements)]
            round_ring = poses.compose(poses.rotation_from_vector([0.0, 0.0, side * along / radius]))
            face_up = poses.compose(np.diag([1.0, -1.0, -1.0]), [radius + outwards, 0.0, 0.0])
            centred = poses.compose(np.eye(3), -board.layout.outline.mean(0))
            placements.append(Placement(board, round_ring @ face_up @ centred, *span))
    return placements
