"""The marker corners that a detector would report, without rendering."""

import numpy as np
from numpy.typing import ArrayLike

from p365_capture.simulation.motion import Motion
from p365_capture.simulation.render import readout_fraction
from p365_capture.simulation.scene import Scene
from p365_capture.simulation.sheets import Sheets
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections

_CHUNK = 1000  # frames
_MIN_ELEVATION_RAD = 0.05  # of a line of sight above a board's plane; occlusion below it is not looked for
_CULLING_MARGIN = 0.7  # a board is skipped if its outermost markers are under this share of the smallest size
_COPLANAR = 1e-6
_NODES = np.cos(np.linspace(0, np.pi, 9)) / 2  # Chebyshev nodes, in readouts from the middle row
_COEFFICIENTS_FROM_NODES = np.linalg.inv(np.vander(_NODES))
_TOLERANCE_PX, _MAX_ITERATIONS = 1e-4, 50


def simulate_detections(
    scene: Scene,
    rig: Rig,
    motion: Motion,
    times: ArrayLike,
    noise_px: float = 0.0,
    seed: int = 0,
    min_marker_px: float = 10.0,
) -> Detections:
    """The marker corners visible at `times` (n,) in seconds, with Gaussian noise on each coordinate.

    A marker is visible if it faces the camera, is at least `min_marker_px` across where it is narrowest, and
    has every corner in the image and not occluded by a cover or another board. Where a camera has a
    `readout`, each corner is projected at the time of its own row.
    """
    seconds, rng = np.asarray(times, float), np.random.default_rng([seed, 3])
    detector = _IdealDetector(scene, rig, min_marker_px)
    # Filled in place: joining the chunks would need twice the memory.
    stamps, cameras, markers = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)
    corners = np.empty((0, 4, 2), np.float32)
    columns: list[Floats] = [stamps, cameras, markers, corners]
    for start in range(0, len(seconds) if scene.placements else 0, _CHUNK):
        chunk = seconds[start : start + _CHUNK]
        frames, *found = detector.detect(motion, chunk, noise_px, rng)
        rows = np.rint(chunk * SECOND).astype(np.int64)[frames], *found
        for column, values in zip(columns, rows, strict=True):
            _extend(column, values)
    return Detections(stamps, cameras, markers, corners, tuple(rig.names))


def _extend(column: Floats, values: Floats) -> None:
    start = len(column)
    column.resize((start + len(values), *column.shape[1:]), refcheck=False)
    column[start:] = values


class _IdealDetector:
    """Projects a scene's markers into a rig, and tests their visibility geometrically."""

    def __init__(self, scene: Scene, rig: Rig, min_marker_px: float) -> None:
        self._scene, self._rig, self._min_marker_px, self._sheets = scene, rig, min_marker_px, Sheets(scene)
        self._occluders = [self._possible_occluders(index) for index in range(len(scene.placements))]

    def detect(self, motion: Motion, times: Floats, noise: float, rng: np.random.Generator) -> list[Floats]:
        """The columns frame index, camera, marker id and corners (n, 4, 2), sorted by frame."""
        parts, world_from_rig = [], motion(times)
        for number, camera in enumerate(self._rig.cameras):
            camera_from_world = poses.invert(world_from_rig @ camera.rig_from_camera)
            rolling = _poses_during_readout(camera, motion, times)
            for index in range(len(self._scene.placements)):
                frames, ids, pixels = self._markers(index, camera.lens, camera_from_world, rolling, times)
                pixels = pixels.astype(np.float32) + noise * rng.standard_normal(pixels.shape, np.float32)
                if camera.lens.model == "equirect":
                    pixels[..., 0] = (pixels[..., 0] + 0.5) % camera.lens.known_size[0] - 0.5
                inside = camera.lens.in_image(pixels).all(1)
                parts.append((frames[inside], np.full(inside.sum(), number), ids[inside], pixels[inside]))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return [column[order] for column in columns]

    def _markers(
        self, index: int, lens: Lens, camera_from_world: Floats, rolling: Floats | None, times: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """The frame indices, ids and exact corners (n, 4, 2) of one placement's visible markers."""
        placement = self._scene.placements[index]
        points = self._scene.marker_corners(placement)
        camera_from_board = camera_from_world @ placement.world_from_board
        camera_centres = poses.invert(camera_from_board)[:, :3, 3]
        frames = np.flatnonzero(self._exists(index, times) & (camera_centres[:, 2] < 0))
        # The outermost markers bound the size of the rest, so most distant boards cost little.
        diagonals = (1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0)
        outermost = points[[np.argmin(points[:, 0] @ direction) for direction in diagonals]]
        widths = marker_widths(lens, project_markers(lens, camera_from_board[frames], outermost))
        frames = frames[~(widths < _CULLING_MARGIN * self._min_marker_px).all(1)]
        if rolling is None:
            pixels = project_markers(lens, camera_from_board[frames], points)
        else:
            pixels = _project_rolling(
                lens, rolling[frames] @ placement.world_from_board, points.reshape(-1, 3)
            )
            pixels = pixels.reshape(len(frames), len(points), 4, 2)
        visible = marker_widths(lens, pixels) >= self._min_marker_px
        for occluder in self._occluders[index]:
            present = self._exists(occluder, times[frames])
            visible[present] &= ~self._occluded(index, occluder, camera_centres[frames[present]], points)
        rows, markers = np.nonzero(visible)
        return frames[rows], placement.board.first_id + markers, pixels[visible]

    def _exists(self, sheet: int, times: Floats) -> Bools:
        start, stop = self._sheets.spans[sheet]
        return np.asarray((start <= times) & (times < stop))

    def _possible_occluders(self, index: int) -> list[int]:
        """The sheets that rise in front of a board, unlike its neighbours on the floor."""
        sheets = self._sheets
        board_from_sheets = poses.invert(sheets.world_from_sheet[index]) @ sheets.world_from_sheet
        corners = poses.transform(board_from_sheets, sheets.corners)
        centres, radii = corners.mean(1), np.linalg.norm(corners[:, 2] - corners[:, 0], axis=1) / 2
        gaps = np.maximum(np.linalg.norm(centres - centres[index], axis=1) - radii - radii[index], 0)
        rising = -corners[..., 2].min(1) > _MIN_ELEVATION_RAD * gaps - _COPLANAR
        return [other for other in np.flatnonzero(rising).tolist() if other != index]

    def _occluded(self, index: int, occluder: int, camera_centres: Floats, points: Floats) -> Bools:
        """Whether the occluder hides a corner or the centre of a marker, as (cameras, markers).

        `camera_centres` (cameras, 3) and `points` (markers, 4, 3) are in the frame of board `index`.
        """
        sheets = self._sheets
        occluder_from_board = poses.invert(sheets.world_from_sheet[occluder]) @ sheets.world_from_sheet[index]
        targets = poses.transform(occluder_from_board, np.hstack([points, points.mean(1, keepdims=True)]))
        rays = poses.transform(occluder_from_board, camera_centres)[:, None, None] - targets
        with np.errstate(divide="ignore", invalid="ignore"):
            fractions = -targets[..., 2] / rays[..., 2]
            hits = targets[..., :2] + fractions[..., None] * rays[..., :2]
        low, high = sheets.corners[occluder, [0, 2], :2]
        inside = ((hits >= low) & (hits <= high)).all(-1)
        # Of two sheets in one plane the later lies on top, as in a rendered image.
        nearest = -_COPLANAR if occluder > index else _COPLANAR
        return np.asarray((inside & (fractions > nearest) & (fractions < 1)).any(-1))


def _poses_during_readout(camera: Camera, motion: Motion, times: Floats) -> Floats | None:
    """`camera_from_world` (frames, nodes, 4, 4) at the Chebyshev nodes; None for a global shutter."""
    if not camera.readout:
        return None
    world_from_rig = motion(np.add.outer(times, camera.readout * _NODES).ravel()).reshape(
        len(times), -1, 4, 4
    )
    return poses.invert(world_from_rig @ camera.rig_from_camera)


def _project_rolling(lens: Lens, camera_from_board: Floats, points: Floats) -> Floats:
    """Project board points (n, 3) through a rolling shutter, to pixels (frames, n, 2).

    `camera_from_board` (frames, nodes, 4, 4) is at the Chebyshev nodes, and a polynomial interpolates each
    point between them. A point's row decides its time and the reverse, which fixed-point iteration solves.
    Pixels are NaN where that does not converge.
    """
    height = lens.known_size[1]
    coefficients = np.tensordot(_COEFFICIENTS_FROM_NODES, poses.transform(camera_from_board, points), (1, 1))
    pixels = lens.project(coefficients[-1])
    active = np.ones(pixels.shape[:2], bool)
    for _ in range(_MAX_ITERATIONS):
        fractions = np.nan_to_num(readout_fraction(pixels[active][:, 1:], height)).clip(-0.5, 0.5)
        in_camera = coefficients[0][active]
        for coefficient in coefficients[1:]:
            in_camera = in_camera * fractions + coefficient[active]
        before, pixels[active] = pixels[active], lens.project(in_camera)
        active[active.copy()] = np.abs(pixels[active][:, 1] - before[:, 1]) > _TOLERANCE_PX
        if not active.any():
            break
    pixels[active] = np.nan
    return pixels


def project_markers(lens: Lens, camera_from_board: Floats, points: Floats) -> Floats:
    """The pixels (frames, markers, 4, 2) of board points (markers, 4, 3), for a global shutter."""
    pixels = lens.project(poses.transform(camera_from_board, points.reshape(-1, 3)))
    return pixels.reshape(len(camera_from_board), len(points), 4, 2)


def marker_widths(lens: Lens, pixels: Floats) -> Floats:
    """The narrow width in pixels of quadrilaterals (..., 4, 2): the area over the longer side."""
    u, v = np.moveaxis(pixels, (-1, -2), (0, 1))
    du, dv = u[[1, 3]] - u[0], v[[1, 3]] - v[0]
    if lens.model == "equirect":
        du -= lens.known_size[0] * np.rint(du / lens.known_size[0])
    return np.asarray(np.abs(du[0] * dv[1] - du[1] * dv[0]) / np.sqrt((du * du + dv * dv).max(0)))
