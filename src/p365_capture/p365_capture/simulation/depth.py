"""Exact depth images of a scene."""

import numpy as np

from p365_capture.simulation.room import Room
from p365_capture.simulation.scene import Scene
from p365_capture.simulation.sheets import Sheets
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens


class DepthRenderer:
    """Depth along the optical axis at each pixel's centre, in metres, as float32."""

    def __init__(self, scene: Scene, lens: Lens) -> None:
        self._room, self._sheets = Room(scene), Sheets(scene)
        width, height = lens.known_size
        rays = lens.unproject(np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1))
        self._rays, self._shape = np.ascontiguousarray(rays.reshape(-1, 3).T, np.float32), (height, width)

    def render(self, world_from_camera: Floats, time: float = 0.0) -> Floats:
        """The camera is inside the room. `time` decides which boards and covers are there."""
        with np.errstate(divide="ignore", invalid="ignore"):
            walls = self._to_room(world_from_camera)
            nearest, (starts, stops) = np.full_like(walls, np.inf), self._sheets.spans.T
            for sheet in np.flatnonzero((starts <= time) & (time < stops)).tolist():
                self._add_sheet(nearest, sheet, world_from_camera)
        # As in the images, the floor does not hide a board that dips below it.
        return np.asarray(np.where(nearest < np.inf, nearest, walls) * self._rays[2]).reshape(self._shape)

    def _to_room(self, world_from_camera: Floats) -> Floats:
        half, eye = self._room.half_width, world_from_camera[:3, 3:]
        low, high = np.array([[-half], [-half], [0.0]]), np.array([[half], [half], [self._room.height]])
        inverse = 1 / (world_from_camera[:3, :3].astype(np.float32) @ self._rays)
        ahead = np.maximum(
            (low - eye).astype(np.float32) * inverse, (high - eye).astype(np.float32) * inverse
        )
        return np.asarray(ahead.min(0))

    def _add_sheet(self, nearest: Floats, sheet: int, world_from_camera: Floats) -> None:
        sheet_from_camera = poses.invert(self._sheets.world_from_sheet[sheet]) @ world_from_camera
        rotation, eye = sheet_from_camera[:3, :3], sheet_from_camera[:3, 3]
        low, high = self._sheets.corners[sheet, [0, 2]]
        # Only rays that meet the sphere round the sheet can meet the sheet.
        to_middle = rotation.T @ ((low + high) / 2 - eye)
        tangent2 = to_middle @ to_middle - (high - low) @ (high - low) / 4
        least = 0.999 * np.sqrt(tangent2) if tangent2 > 0 else -np.inf
        pixels = np.flatnonzero(to_middle.astype(np.float32) @ self._rays > np.float32(least))
        rays = (rotation @ self._rays[:, pixels]).T
        ranges = -eye[2] / rays[:, 2]
        spots = eye[:2] + ranges[:, None] * rays[:, :2]
        hit = (ranges > 0) & ((spots >= low[:2]) & (spots <= high[:2])).all(1)
        nearest[pixels[hit]] = np.minimum(nearest[pixels[hit]], ranges[hit])
