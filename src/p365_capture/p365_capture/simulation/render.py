"""Images of a scene through any rig."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from p365_capture.frames import Frame
from p365_capture.simulation.coverage import draw_sheets
from p365_capture.simulation.motion import Motion
from p365_capture.simulation.rays import TILE, ray_grid
from p365_capture.simulation.room import Room
from p365_capture.simulation.scene import Scene
from p365_capture.simulation.sensor import Sensor
from p365_capture.simulation.sheets import Sheets
from p365_capture.simulation.shutter import Window, row_share
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Rig

__all__ = ["Renderer", "Sensor"]

_View = tuple[Floats, tuple[Ints, Floats, Floats, Floats], Window]

_BAND = 8 * TILE  # rows in one thread's job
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
            views = [self._view(index, motion, time, band) for band in bands]
        else:
            views = [self._view(index, motion, time, bands[0])] * len(bands)

        def draw(band: tuple[int, int], view: _View) -> None:
            room, sheets, window = view
            self._room.draw(canvas, grid.corners, band, room)
            draw_sheets(canvas, grid, band, self._sheets.tables, sheets, window.timing)

        list(self._threads.map(draw, bands, views))
        return canvas

    def _view(self, index: int, motion: Motion, time: float, band: tuple[int, int]) -> _View:
        camera, rows = self.rig.cameras[index], band[1] - band[0]
        edges = np.array(band) - self.sensor.border - 0.5
        top, bottom = (camera.readout or 0.0) * row_share(edges, camera.lens.known_size[1])
        window = Window.between(float(top), float(bottom), rows, self.sensor.exposure)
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
