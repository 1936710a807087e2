"""A corridor that runs in a ring round the origin, so that no place in it shows the whole.

MERGED: The person who carries a 360 camera: always in view, as rich in features as the scene, and swaying.

MERGED: A walk round a ring corridor, with the carrier in view and boards only where it starts and ends.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_capture.recordings.stream import Frame
from p365_capture.simulation.dataset import IMU, TRUTH, VIDEO, write_truth_map
from p365_capture.simulation.motion import (
    RIG_FROM_IMU,
    WORLD_FROM_UPRIGHT,
    ImuErrors,
    hand_held,
    simulate_imu,
)
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.room import (
    COARSEST,
    FINEST,
    SIDE,
    Room,
    clamp,
    shade_line,
    texture_pyramid,
)
from p365_capture.simulation.scene import Placement, Scene
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.imu import write_imu
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.jit import inner_kernel, kernel
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SIMULATION
from p365_core.runtime.terminal import progress
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout

HALF_WIDTH, _HEIGHT = 1.5, 2.8
_TEXEL = 0.006  # m


class Corridor(Room):
    """`length` is that of its middle line. No surface repeats, unless the ring is `copies` equal parts."""

    def __init__(self, length: float, seed: int = 0, copies: int = 1) -> None:
        self.radius, self.height, self._period = length / (2 * math.pi), _HEIGHT, length / copies
        if self.radius <= HALF_WIDTH:
            raise ValueError(f"a ring of {length} m has no room for its inner wall")
        tiles = range(math.ceil(self._period / (SIDE * _TEXEL)))
        self._texture = np.stack([texture_pyramid(1000 * seed + tile) for tile in tiles])

    def draw(self, canvas: Floats, rays: Floats, rows: tuple[int, int], view: Floats) -> None:
        size = self.radius, self.height, self._period
        _draw(canvas, rays, rows, view, size, self._texture, np.empty((5, canvas.shape[1]), np.int32))


@inner_kernel
def _trace(rays: Floats, row: int, view: Floats, size: tuple[Any, Any, Any], spots: Ints) -> None:
    """As the room's, with the footprint in row 3 and the tile in row 4. A tile has a strip for each face."""
    radius, height, period = size
    ex, ey, ez, scale, side = view[3], view[7], view[11], 256 / _TEXEL, 256.0 * SIDE
    for j in range(spots.shape[1]):
        a0, b0, c0 = rays[0, row, j], rays[1, row, j], rays[2, row, j]
        a1, b1, c1 = rays[0, row + 1, j + 1], rays[1, row + 1, j + 1], rays[2, row + 1, j + 1]
        diagonal2 = (a1 - a0) ** 2 + (b1 - b0) ** 2 + (c1 - c0) ** 2
        if not diagonal2 >= 0:
            spots[4, j] = -1
            continue
        a, b, c = (a0 + a1) / 2, (b0 + b1) / 2, (c0 + c1) / 2
        x, y = view[0] * a + view[1] * b + view[2] * c, view[4] * a + view[5] * b + view[6] * c
        z = view[8] * a + view[9] * b + view[10] * c
        level2, outwards = x * x + y * y + 1e-12, ex * x + ey * y
        common = outwards * outwards - level2 * (ex * ex + ey * ey)
        inner = common + level2 * (radius - HALF_WIDTH) ** 2
        if inner > 0 and outwards < 0:
            root = math.sqrt(inner)
            strip, distance, facing = 0, (-outwards - root) / level2, root / (radius - HALF_WIDTH)
        else:
            root = math.sqrt(common + level2 * (radius + HALF_WIDTH) ** 2)
            strip, distance, facing = 1, (root - outwards) / level2, root / (radius + HALF_WIDTH)
        to_level = (height - ez if z > 0 else ez) / abs(z)
        if to_level < distance:
            strip, distance, facing = 2 + (z > 0), to_level, abs(z)
        px, py = ex + distance * x, ey + distance * y
        across = ez + distance * z if strip < 2 else math.sqrt(px * px + py * py) - radius + HALF_WIDTH
        along = (math.atan2(py, px) + math.pi) * radius
        along = (along - period * int(along / period)) * scale
        smear = (view[12] * distance + view[13]) / 2
        footprint = clamp(
            scale * math.sqrt((diagonal2 * distance**2 / facing + smear**2) / 2), FINEST, COARSEST
        )
        tile, inset = int(along / side), footprint + FINEST
        spots[0, j] = clamp(along - tile * side, inset, side - inset)
        spots[1, j] = clamp((strip + 0.25) * side / 4 + across * scale, inset, side - inset)
        spots[3, j], spots[4, j] = footprint, tile


@kernel
def _draw(
    canvas: Floats,
    rays: Floats,
    rows: tuple[int, int],
    view: Floats,
    size: tuple[Any, Any, Any],
    tiles: Image,
    spots: Ints,
) -> None:
    for row in range(rows[0], rows[1]):
        for j in range(canvas.shape[1]):
            canvas[row, j] = 0
        samples = view[row - rows[0]]
        for sample in range(len(samples)):
            _trace(rays, row, samples[sample], size, spots)
            for tile in range(len(tiles)):
                for j in range(canvas.shape[1]):
                    spots[2, j] = spots[3, j] if spots[4, j] == tile else 0
                shade_line(canvas[row], spots, tiles[tile], np.float32(1 / (255 * 65536 * len(samples))))


# Ellipses on the rig's sphere, in radians: longitude, latitude (down), and their two half-widths.
_PARTS = ((2.4, 0.15, 0.22, 0.27), (2.4, 0.85, 0.55, 0.5))
_TEXELS_PER_RADIAN = 350
_SWAY, _STRIDE_HERTZ = 0.006, 0.9  # radians


class Carrier:
    """Paints a head and a body over frames. `shapes` has each camera's mask of them, at rest."""

    def __init__(self, rig: Rig) -> None:
        self._focals = [camera.lens.focal for camera in rig.cameras]
        cloth = texture_pyramid(999)[: SIDE * SIDE].reshape(SIDE, SIDE)
        cloth = (255 * (cv2.blur(cloth, (2, 2)) / 255) ** (1 / 2.2)).astype(np.uint8)
        self.shapes: list[Image] = []
        self._pictures: list[Image] = []
        for camera in rig.cameras:
            pixels = np.stack(np.meshgrid(*map(np.arange, camera.lens.known_size)), -1)
            longitude, latitude = _angles(camera.lens.unproject(pixels) @ camera.rig_from_camera[:3, :3].T)
            inside = [np.hypot((longitude - u) / a, (latitude - v) / b) < 1 for u, v, a, b in _PARTS]
            self.shapes.append(255 * np.any(inside, axis=0).astype(np.uint8))
            spots = np.nan_to_num(np.dstack([longitude, latitude])) * _TEXELS_PER_RADIAN + SIDE / 2
            self._pictures.append(cv2.remap(cloth, spots.astype(np.float32), None, cv2.INTER_LINEAR))

    def paint(self, frame: Frame) -> Frame:
        phase = 2 * math.pi * _STRIDE_HERTZ * frame.stamp / SECOND
        sway, images = _SWAY * np.array([math.sin(phase), math.sin(2 * phase)]), {}
        for camera, image in frame.images.items():
            shift = np.column_stack([np.eye(2), sway * self._focals[camera]])
            picture = cv2.warpAffine(self._pictures[camera], shift, image.shape[::-1])
            shape = cv2.warpAffine(self.shapes[camera], shift, image.shape[::-1], flags=cv2.INTER_NEAREST)
            images[camera] = cv2.copyTo(picture, shape, image.copy())
        return Frame(frame.stamp, images)


def _angles(rays: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(rays[..., 0], rays[..., 2]), np.arcsin(rays[..., 1].clip(-1, 1))


RAMP = 1.0  # seconds from either end of a `ring_walk` to half its speed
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


def ring_walk(length, speed, seed):
    """Once round a ring of `length` metres, from rest to rest, with an upright 360 camera at head height."""
    radius, duration = length / (2 * np.pi), length / speed + 2 * RAMP
    carried = hand_held(np.random.default_rng([seed, 5]), radius, 1.6)

    def world_from_rig(seconds):
        seconds = np.asarray(seconds, float)
        started, stopped = (np.logaddexp(0, 4 * (seconds - at)) / 4 for at in (RAMP, duration - RAMP))
        return carried(seconds, speed * (started - stopped) / radius, -np.pi / 2, WORLD_FROM_UPRIGHT)

    return world_from_rig


def simulate_loop(folder: Path, rig: Rig, loop: Loop) -> Path:
    """Write a folder as `p365 simulate` does, and return its recording. The IMU has the rig's noise."""
    imu = rig.imu or Imu()
    imu = replace(imu, rig_from_imu=RIG_FROM_IMU, offset=0.0) if imu.rig_from_imu is None else imu
    errors = ImuErrors(imu.noise.gyro_density, imu.noise.accel_density, _GYRO_BIAS, _ACCEL_BIAS)
    marker = round(_MARKER_PIXELS / rig.cameras[0].lens.focal, 2)
    boards = BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", marker, 3, 3, gap=marker / 5), count=6)])
    corridor, motion = (
        Corridor(loop.length, loop.seed, loop.copies),
        ring_walk(loop.length, _SPEED, loop.seed),
    )
    scene = Scene(_placements(boards, corridor.radius, loop.duration))
    renderer, carrier = Renderer(scene, rig, Sensor(seed=loop.seed), corridor), Carrier(rig)
    stamps = np.rint(np.arange(int(loop.duration * loop.fps)) * SECOND / loop.fps).astype(np.int64)
    widths, heights = zip(*(camera.lens.known_size for camera in rig.cameras), strict=True)
    with ResultFolder(folder, SIMULATION).staged() as fresh:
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
