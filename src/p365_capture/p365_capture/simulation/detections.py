"""The marker corners that a detector would report, without rendering."""

import numpy as np
from numpy.typing import ArrayLike

from p365_capture.simulation.motion import Motion
from p365_capture.simulation.scene import Scene
from p365_capture.simulation.sheets import Sheets
from p365_capture.simulation.shutter import node_times, project_rolling
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.aruco import Detections

_CHUNK = 1000  # frames
_LOWEST_SIGHT = 0.05  # radians above a board's plane


def simulate_detections(
    scene: Scene,
    rig: Rig,
    motion: Motion,
    times: ArrayLike,
    noise_px: float = 0.0,
    seed: int = 0,
    min_marker_px: float = 10.0,
) -> Detections:
    """The markers seen at `times` (seconds), in that order, with Gaussian noise on each coordinate.

    A marker is seen if it faces the camera, is at least `min_marker_px` across where it is narrowest,
    and has every corner in the image and not hidden by a cover or another board. Where a camera has a
    `readout`, each corner is seen at the time of its own row.
    """
    seconds, random = np.asarray(times, float), np.random.default_rng([seed, 3])
    viewer = _Viewer(scene, rig, min_marker_px)
    # Filled in place: joining the chunks would need twice the memory.
    stamps, cameras, markers = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int32)
    corners = np.empty((0, 4, 2), np.float32)
    columns: list[Floats] = [stamps, cameras, markers, corners]
    for start in range(0, len(seconds) if scene.placements else 0, _CHUNK):
        chunk = seconds[start : start + _CHUNK]
        frames, *found = viewer.look(motion, chunk, noise_px, random)
        rows = np.rint(chunk * SECOND).astype(np.int64)[frames], *found
        for column, values in zip(columns, rows, strict=True):
            _extend(column, values)
    return Detections(stamps, cameras, markers, corners, tuple(rig.names))


def _extend(column: Floats, values: Floats) -> None:
    start = len(column)
    column.resize((start + len(values), *column.shape[1:]), refcheck=False)
    column[start:] = values


class _Viewer:
    def __init__(self, scene: Scene, rig: Rig, min_marker_px: float) -> None:
        self._scene, self._rig, self._smallest, self._sheets = scene, rig, min_marker_px, Sheets(scene)
        self._blockers = [self._possible_blockers(index) for index in range(len(scene.placements))]

    def look(self, motion: Motion, times: Floats, noise: float, random: np.random.Generator) -> list[Floats]:
        """Columns of frame index, camera, marker id and corners, sorted by frame."""
        parts, world_from_rig = [], motion(times)
        for number, camera in enumerate(self._rig.cameras):
            camera_from_world = poses.invert(world_from_rig @ camera.rig_from_camera)
            rolling = _through_readout(camera, motion, times)
            for index in range(len(self._scene.placements)):
                frames, ids, pixels = self._markers(index, camera.lens, camera_from_world, rolling, times)
                pixels = pixels.astype(np.float32) + noise * random.standard_normal(pixels.shape, np.float32)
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
        placement, scale = self._scene.placements[index], self._scene.print_scale
        layout = placement.board.layout
        points = np.pad(layout.marker_corners * scale, ((0, 0), (0, 0), (0, 1)))
        camera_from_board = camera_from_world @ placement.world_from_board
        eyes = poses.invert(camera_from_board)[:, :3, 3]
        frames = np.flatnonzero(self._exists(index, times) & (eyes[:, 2] < 0))
        # The outermost markers bound the size of the rest, so most distant boards cost little.
        ends = points[
            [np.argmin(points[:, 0] @ way) for way in ((1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0))]
        ]
        widths = _widths(lens, _project(lens, camera_from_board[frames], ends))
        frames = frames[~(widths < 0.7 * self._smallest).all(1)]
        if rolling is None:
            pixels = _project(lens, camera_from_board[frames], points)
        else:
            pixels = project_rolling(
                lens, rolling[frames] @ placement.world_from_board, points.reshape(-1, 3)
            )
            pixels = pixels.reshape(len(frames), len(points), 4, 2)
        seen = _widths(lens, pixels) >= self._smallest
        for blocker in self._blockers[index]:
            present = self._exists(blocker, times[frames])
            seen[present] &= ~self._hidden(index, blocker, eyes[frames[present]], points)
        rows, markers = np.nonzero(seen)
        return frames[rows], placement.board.first_id + markers, pixels[seen]

    def _exists(self, sheet: int, times: Floats) -> Bools:
        start, stop = self._sheets.spans[sheet]
        return np.asarray((start <= times) & (times < stop))

    def _possible_blockers(self, index: int) -> list[int]:
        """The sheets that rise in front of a board, unlike its neighbours on the same floor."""
        sheets = self._sheets
        board_from_sheets = poses.invert(sheets.world_from_sheet[index]) @ sheets.world_from_sheet
        corners = poses.transform(board_from_sheets, sheets.corners)
        middles, radii = corners.mean(1), np.linalg.norm(corners[:, 2] - corners[:, 0], axis=1) / 2
        apart = np.maximum(np.linalg.norm(middles - middles[index], axis=1) - radii - radii[index], 0)
        rising = -corners[..., 2].min(1) > _LOWEST_SIGHT * apart - 1e-6
        return [other for other in np.flatnonzero(rising).tolist() if other != index]

    def _hidden(self, index: int, blocker: int, eyes: Floats, points: Floats) -> Bools:
        """(eyes, markers): whether the blocker lies between the eye and a corner or the centre."""
        sheets = self._sheets
        blocker_from_board = poses.invert(sheets.world_from_sheet[blocker]) @ sheets.world_from_sheet[index]
        targets = poses.transform(blocker_from_board, np.hstack([points, points.mean(1, keepdims=True)]))
        sights = poses.transform(blocker_from_board, eyes)[:, None, None] - targets
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = -targets[..., 2] / sights[..., 2]
            hits = targets[..., :2] + shares[..., None] * sights[..., :2]
        inside = ((hits >= sheets.corners[blocker, 0, :2]) & (hits <= sheets.corners[blocker, 2, :2])).all(-1)
        # Of two sheets in one plane the later lies on top, as in a rendered image.
        return np.asarray((inside & (shares > (-1e-6 if blocker > index else 1e-6)) & (shares < 1)).any(-1))


def _through_readout(camera: Camera, motion: Motion, times: Floats) -> Floats | None:
    """`camera_from_world` at each frame's `node_times`; None for a global shutter."""
    if not camera.readout:
        return None
    world_from_rig = motion(node_times(times, camera.readout).ravel()).reshape(len(times), -1, 4, 4)
    return poses.invert(world_from_rig @ camera.rig_from_camera)


def _project(lens: Lens, camera_from_board: Floats, points: Floats) -> Floats:
    """(frames, markers, 4, 2) from points (markers, 4, 3)."""
    pixels = lens.project(poses.transform(camera_from_board, points.reshape(-1, 3)))
    return pixels.reshape(len(camera_from_board), len(points), 4, 2)


def _widths(lens: Lens, pixels: Floats) -> Floats:
    """Each quadrilateral's area over its longer side, taking it for a parallelogram."""
    u, v = np.moveaxis(pixels, (-1, -2), (0, 1))
    du, dv = u[[1, 3]] - u[0], v[[1, 3]] - v[0]
    if lens.model == "equirect":
        du -= lens.known_size[0] * np.rint(du / lens.known_size[0])
    return np.asarray(np.abs(du[0] * dv[1] - du[1] * dv[0]) / np.sqrt((du * du + dv * dv).max(0)))
