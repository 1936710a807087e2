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
from p365_core.arrays import Floats, Image
from p365_core.rig import Rig
from p365_core.stamps import SECOND

__all__ = ["Renderer", "Sensor"]

_KNOTS = np.linspace(-0.5, 0.5, 9)  # where in the exposure the motion is asked for a pose
_BAND = 8 * TILE  # rows in one thread's job
_DEFAULT_SENSOR = Sensor()


class Renderer:
    """Renders grey frames. The same scene, sensor and time always give the same image."""

    def __init__(self, scene: Scene, rig: Rig, sensor: Sensor = _DEFAULT_SENSOR) -> None:
        self.scene, self.rig, self.sensor = scene, rig, sensor
        self._room, self._sheets = Room(scene), Sheets(scene)
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
        self._grids = [ray_grid(camera.lens, sensor.border) for camera in rig.cameras]

    def render(self, motion: Motion, time: float) -> Frame:
        """The frame whose exposure is centred on `time` seconds."""
        stamp = round(float(time) * SECOND)
        world_from_rig = motion(time + self.sensor.exposure * _KNOTS)
        images = {
            index: self._develop(
                index, self._light(index, world_from_rig @ camera.rig_from_camera, time), stamp
            )
            for index, camera in enumerate(self.rig.cameras)
        }
        return Frame(stamp, images)

    def _light(self, index: int, world_from_camera: Floats, time: float) -> Floats:
        """The mean light on each pixel of the camera's canvas during the exposure."""
        grid, tables = self._grids[index], self._sheets.tables
        room = self._room.view(world_from_camera, self.rig.cameras[index].lens.focal)
        sheets = self._sheets.view(world_from_camera, time)
        canvas = np.empty(grid.shape, np.float32)

        def draw(top: int) -> None:
            bottom = min(top + _BAND, len(canvas))
            self._room.draw(canvas, grid.corners, (top, bottom), room)
            draw_sheets(canvas, grid, (top, bottom), tables, sheets)

        list(self._threads.map(draw, range(0, len(canvas), _BAND)))
        return canvas

    def _develop(self, index: int, light: Floats, stamp: int) -> Image:
        width, height = self.rig.cameras[index].lens.known_size
        grey = np.empty((height, width), np.uint8)

        def develop(top: int) -> None:
            band = light[top : top + _BAND + 2 * self.sensor.border]
            self.sensor.develop(band, grey[top : top + _BAND], [stamp % 2**64, index, top])

        list(self._threads.map(develop, range(0, height, _BAND)))
        return grey
