"""The twelve pinhole views into which a 360 frame is cut."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from p365_capture.views.renderer import View, ViewRenderer
from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.sensors.rig import Rig
from p365_gt.sfm.settings import USUAL_VIEW_SIZE

VIEWS = 12
RIM = math.radians(95)  # further off its axis, a dual fisheye's lens is dark

# With these yaws a dual fisheye's seam runs between Voronoi cells, so each view has one lens's centre.
_YAWS, _PITCHES = np.radians([45, 135, -135, -45]), np.radians([0, 35, -35])
_FEATHER = math.radians(2)


class Panorama:
    """`size` is a view's side in pixels; by default no finer than the lens. `lens` is every view's."""

    def __init__(self, rig: Rig, size: int | None = None) -> None:
        self.rig = rig
        self.size = size or min(2 * round(rig.cameras[0].lens.focal), USUAL_VIEW_SIZE)
        angles = [(yaw, pitch) for pitch in _PITCHES for yaw in _YAWS]
        self.views = [
            View(f"view{index:02d}", yaw, pitch, size=(self.size, self.size))
            for index, (yaw, pitch) in enumerate(angles)
        ]
        self.lens = self.views[0].lens
        self.rig_from_view = np.array([view.rig_from_view for view in self.views])

    def render(self, images: Mapping[int, Image]) -> list[Image]:
        return self._renderer.render(images)

    def rays(self, views: Ints, keypoints: Floats) -> Floats:
        """Along the rig's axes."""
        return np.asarray(
            np.matmul(self.rig_from_view[views, :3, :3], self.lens.unproject(keypoints)[..., None])[..., 0]
        )

    def cells(self) -> Bools:
        """For each view, the pixels that no other view's axis is nearer to: none is used twice."""
        rays = self.lens.unproject(np.stack(np.meshgrid(*[np.arange(self.size)] * 2), -1))
        axes = self.rig_from_view[:, :3, 2]
        return np.array(
            [(rays @ (axes @ pose[:3, :3]).T).argmax(-1) == v for v, pose in enumerate(self.rig_from_view)]
        )

    def shares(self) -> Image:
        """Each camera's part in each pixel of each view, out of 255."""
        whites = (np.full(camera.lens.known_size[::-1], 255, np.uint8) for camera in self.rig.cameras)
        return np.array([self.render({index: white}) for index, white in enumerate(whites)])

    @cached_property
    def _renderer(self) -> ViewRenderer:
        return ViewRenderer(self.rig, self.views, _by_incidence)


def _by_incidence(off_axis: Floats, to_border: Floats) -> Floats:
    """1/theta, faded out at each lens's rim so that the blend draws no edge."""
    room = np.minimum(to_border, RIM - off_axis) if len(off_axis) > 1 else to_border
    weights = np.clip(room / _FEATHER, 0, 1) / np.maximum(off_axis, 1e-3)
    total = weights.sum(0)
    return np.asarray(weights / np.where(total > 0, total, 1))
