"""Grey images and exact depth images of a scene, through any lens.

A frame is rendered in bands of rows. The room is drawn first and the sheets over it, both as linear light
averaged over each row's exposure. `Sensor` then adds optical blur, noise and gamma.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache
from statistics import NormalDist

import cv2
import numpy as np

from p365_capture.recordings.stream import Frame
from p365_capture.simulation.motion import Motion
from p365_capture.simulation.room import Room
from p365_capture.simulation.scene import Scene
from p365_capture.simulation.sheets import TILE, Sheets, draw_sheets, ray_grid
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.jit import kernel
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig

_LIGHT_STEPS = 2**16 - 1  # in the table of grey levels
_NORMAL_BITS = 12

_BAND = 8 * TILE  # rows in one thread's job

_MAX_KNOT_STEP_S = 2.5e-4  # between poses that are interpolated linearly


def readout_fraction(rows: Floats, height: int) -> Floats:
    """When these pixel rows are exposed, in readouts after the frame's stamp: -0.5 to 0.5."""
    return (rows - (height - 1) / 2) / height


@dataclass(frozen=True, eq=False)
class ExposureWindow:
    """The time in which a band of the canvas is exposed, with poses at `knots` seconds from the stamp.

    `timing` holds shares of that time: when the exposure starts on the band's upper edge, how much later
    it starts one row down, and how long it lasts.
    """

    knots: Floats
    timing: tuple[float, float, float]

    @classmethod
    def between(cls, top: float, bottom: float, rows: int, exposure: float) -> "ExposureWindow":
        """For a band whose edges are at mid-exposure `top` and `bottom` seconds from the stamp."""
        if top == bottom:
            return cls(top + exposure * np.linspace(-0.5, 0.5, 9), (0.0, 0.0, 1.0))
        length = abs(bottom - top) + exposure
        steps = 2 * max(math.ceil(length / _MAX_KNOT_STEP_S / 2), 4)
        knots = (top + bottom) / 2 + length * np.linspace(-0.5, 0.5, steps + 1)
        return cls(knots, (max(top - bottom, 0) / length, (bottom - top) / rows / length, exposure / length))


_BandView = tuple[Floats, tuple[Ints, Floats, Floats, Floats], ExposureWindow]  # of the room and the sheets


@dataclass(frozen=True)
class Sensor:
    """The image sensor. `exposure` is in seconds, and `blur` is the sigma of the optical blur in pixels.

    `noise` is the standard deviation of a mid-grey pixel in grey levels. `read_share` of its variance is read
    noise; the rest is shot noise, which grows with the light. Grey is `255 * light ** (1 / gamma)`.
    """

    exposure: float = 1 / 500
    blur: float = 0.6
    noise: float = 1.5
    gamma: float = 2.2
    read_share: float = 0.1
    seed: int = 0

    @property
    def border(self) -> int:
        """How many pixels the blur reaches."""
        return math.ceil(3.5 * self.blur)

    def develop(self, light: Floats, grey: Image, seed: list[int]) -> None:
        """Fill `grey` (rows, columns) from linear `light`, which is larger by `border` all round.

        `seed` picks the noise.
        """
        if self.blur > 0:
            light = cv2.GaussianBlur(light, (2 * self.border + 1,) * 2, self.blur)
        middle = 0.5**self.gamma
        variance = (self.noise / 255 * self.gamma * middle / 0.5) ** 2
        noise = variance * (1 - self.read_share) / middle, variance * self.read_share
        state = np.random.SeedSequence([self.seed, *seed]).generate_state(1, np.uint64)
        light = np.ascontiguousarray(light)
        _expose(light, self.border, noise, state, _normals(), _grey_levels(self.gamma), grey)


_DEFAULT_SENSOR = Sensor()


class Renderer:
    """Renders grey frames, with a rolling shutter where a camera has a `readout`.

    The same scene, sensor and time always give the same image.
    """

    def __init__(
        self, scene: Scene, rig: Rig, sensor: Sensor = _DEFAULT_SENSOR, room: Room | None = None
    ) -> None:
        self.scene, self.rig, self.sensor = scene, rig, sensor
        self._room, self._sheets = room or Room(scene), Sheets(scene)
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
        self._grids = [ray_grid(camera.lens, sensor.border) for camera in rig.cameras]

    def render(self, motion: Motion, time: float) -> Frame:
        """The frame whose middle row's exposure is centred on `time` seconds."""
        stamp = round(float(time) * SECOND)
        cameras = range(len(self.rig.cameras))
        return Frame(stamp, {k: self._develop(k, self._light(k, motion, time), stamp) for k in cameras})

    def _light(self, index: int, motion: Motion, time: float) -> Floats:
        """The mean light on each pixel of the camera's canvas during its row's exposure."""
        camera, grid = self.rig.cameras[index], self._grids[index]
        canvas = np.empty(grid.shape, np.float32)
        bands = [(top, min(top + _BAND, len(canvas))) for top in range(0, len(canvas), _BAND)]
        if camera.readout:
            views = [self._band_view(index, motion, time, band) for band in bands]
        else:
            views = [self._band_view(index, motion, time, bands[0])] * len(bands)

        def draw(band: tuple[int, int], view: _BandView) -> None:
            room, sheets, window = view
            self._room.draw(canvas, grid.corners, band, room)
            draw_sheets(canvas, grid, band, self._sheets.tables, sheets, window.timing)

        list(self._threads.map(draw, bands, views))
        return canvas

    def _band_view(self, index: int, motion: Motion, time: float, band: tuple[int, int]) -> _BandView:
        """The room and the sheets as a camera sees them while a band of rows is exposed."""
        camera, rows = self.rig.cameras[index], band[1] - band[0]
        edges = np.array(band) - self.sensor.border - 0.5
        top, bottom = (camera.readout or 0.0) * readout_fraction(edges, camera.lens.known_size[1])
        window = ExposureWindow.between(float(top), float(bottom), rows, self.sensor.exposure)
        world_from_camera = motion(time + window.knots) @ camera.rig_from_camera
        room = self._room.view(world_from_camera, camera.lens.focal, window.timing, rows)
        return room, self._sheets.view(world_from_camera, time), window

    def _develop(self, index: int, light: Floats, stamp: int) -> Image:
        width, height = self.rig.cameras[index].lens.known_size
        grey = np.empty((height, width), np.uint8)

        def develop(top: int) -> None:
            band = light[top : top + _BAND + 2 * self.sensor.border]
            self.sensor.develop(band, grey[top : top + _BAND], [stamp % 2**64, index, top])

        list(self._threads.map(develop, range(0, height, _BAND)))
        return grey


class DepthRenderer:
    """Renders depth along the optical axis at each pixel's centre, by ray casting."""

    def __init__(self, scene: Scene, lens: Lens) -> None:
        self._room, self._sheets = Room(scene), Sheets(scene)
        width, height = lens.known_size
        rays = lens.unproject(np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1))
        self._rays, self._shape = np.ascontiguousarray(rays.reshape(-1, 3).T, np.float32), (height, width)

    def render(self, world_from_camera: Floats, time: float = 0.0) -> Floats:
        """The depth (height, width) in metres, as float32, for a camera inside the room.

        `time` decides which boards and covers are there.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            walls = self._room_ranges(world_from_camera)
            nearest, (starts, stops) = np.full_like(walls, np.inf), self._sheets.spans.T
            for sheet in np.flatnonzero((starts <= time) & (time < stops)).tolist():
                self._add_sheet(nearest, sheet, world_from_camera)
        # As in the images, the floor does not hide a board that dips below it.
        return np.asarray(np.where(nearest < np.inf, nearest, walls) * self._rays[2]).reshape(self._shape)

    def _room_ranges(self, world_from_camera: Floats) -> Floats:
        """The distance along each pixel's ray to the room's walls, floor or ceiling."""
        half, origin = self._room.half_width, world_from_camera[:3, 3:]
        low, high = np.array([[-half], [-half], [0.0]]), np.array([[half], [half], [self._room.height]])
        inverse = 1 / (world_from_camera[:3, :3].astype(np.float32) @ self._rays)
        ranges = np.maximum(
            (low - origin).astype(np.float32) * inverse, (high - origin).astype(np.float32) * inverse
        )
        return np.asarray(ranges.min(0))

    def _add_sheet(self, nearest: Floats, sheet: int, world_from_camera: Floats) -> None:
        """Lower the ranges in `nearest` wherever a ray meets this sheet first."""
        sheet_from_camera = poses.invert(self._sheets.world_from_sheet[sheet]) @ world_from_camera
        rotation, origin = sheet_from_camera[:3, :3], sheet_from_camera[:3, 3]
        low, high = self._sheets.corners[sheet, [0, 2]]
        # Only rays that meet the sphere round the sheet can meet the sheet.
        to_centre = rotation.T @ ((low + high) / 2 - origin)
        tangent2 = to_centre @ to_centre - (high - low) @ (high - low) / 4
        min_projection = 0.999 * np.sqrt(tangent2) if tangent2 > 0 else -np.inf
        pixels = np.flatnonzero(to_centre.astype(np.float32) @ self._rays > np.float32(min_projection))
        rays = (rotation @ self._rays[:, pixels]).T
        ranges = -origin[2] / rays[:, 2]
        hits = origin[:2] + ranges[:, None] * rays[:, :2]
        hit = (ranges > 0) & ((hits >= low[:2]) & (hits <= high[:2])).all(1)
        nearest[pixels[hit]] = np.minimum(nearest[pixels[hit]], ranges[hit])


@cache
def _normals() -> Floats:
    """A table of equally likely values of a standard normal distribution."""
    count = 2**_NORMAL_BITS
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)], np.float32)


@lru_cache(maxsize=4)
def _grey_levels(gamma: float) -> Image:
    return np.asarray(np.rint(255 * np.linspace(0, 1, _LIGHT_STEPS + 1) ** (1 / gamma)), np.uint8)


@kernel
def _expose(
    light: Floats,
    border: int,
    noise: tuple[float, float],
    seed: Floats,
    normals: Floats,
    levels: Image,
    grey: Image,
) -> None:
    """Add shot and read noise, whose variance is `noise[0] * light + noise[1]`, and quantise to `grey`.

    NumPy's normal deviates would cost as much as the whole picture, so a linear congruential generator draws
    them from a table.
    """
    shot, read, state = np.float32(noise[0]), np.float32(noise[1]), seed[0]
    for i in range(grey.shape[0]):
        line = light[i + border, border:]
        for j in range(grey.shape[1]):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's MMIX
            normal = normals[state >> np.uint64(64 - _NORMAL_BITS)]
            value = line[j] + normal * np.sqrt(shot * abs(line[j]) + read)
            grey[i, j] = levels[
                np.uint64(min(max(int(value * np.float32(_LIGHT_STEPS) + 0.5), 0), _LIGHT_STEPS))
            ]
