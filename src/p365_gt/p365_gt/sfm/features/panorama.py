"""The geometry of a 360 frame: its rays, and the twelve pinhole views into which it is cut.

A ray is a unit vector along the rig's axes, whichever camera or view it was measured in.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from p365_capture.views.renderer import View, ViewRenderer
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.sensors.rig import Rig
from p365_gt.sfm.settings import SETTINGS

VIEWS = 12

# With these yaws a dual fisheye's seam runs between Voronoi cells, so each view has one lens's centre.
_YAWS = np.radians([45, 135, -135, -45])
_PITCHES = np.radians([0, 35, -35])


class Panorama:
    """Twelve square views of 90 degrees, which share one `lens`.

    `size` is their side in pixels. By default they are no finer than the camera.
    """

    def __init__(self, rig: Rig, size: int | None = None) -> None:
        self.rig = rig
        self.size = size or min(2 * round(rig.cameras[0].lens.focal), SETTINGS.view_size_px)
        angles = [(yaw, pitch) for pitch in _PITCHES for yaw in _YAWS]
        self.views = [
            View(f"view{index:02d}", yaw, pitch, size=(self.size, self.size))
            for index, (yaw, pitch) in enumerate(angles)
        ]
        self.lens = self.views[0].lens
        self.rig_from_view = np.array([view.rig_from_view for view in self.views])

    def render(self, images: Mapping[int, Image]) -> list[Image]:
        """Resample the cameras' images, given by camera index, into the twelve views."""
        return self._renderer.render(images)

    def rays(self, views: Ints, keypoints: Floats) -> Floats:
        """Return the rays (n, 3) of keypoints (n, 2), each in the pixels of its view (n,)."""
        in_view = self.lens.unproject(keypoints)
        return np.asarray((self.rig_from_view[views, :3, :3] @ in_view[..., None])[..., 0])

    def voronoi_cells(self) -> Bools:
        """Return a mask (12, size, size) of the pixels that are nearest to their own view's axis."""
        rays = self.lens.unproject(np.stack(np.meshgrid(*[np.arange(self.size)] * 2), -1))
        axes = self.rig_from_view[:, :3, 2]
        nearest = [(rays @ (axes @ pose[:3, :3]).T).argmax(-1) for pose in self.rig_from_view]
        return np.asarray(np.array(nearest) == np.arange(VIEWS)[:, None, None])

    def blend_weights(self) -> Image:
        """Return each camera's weight (cameras, 12, size, size) in each pixel of each view, out of 255."""
        whites = (np.full(camera.lens.known_size[::-1], 255, np.uint8) for camera in self.rig.cameras)
        return np.array([self.render({index: white}) for index, white in enumerate(whites)])

    @cached_property
    def _renderer(self) -> ViewRenderer:
        return ViewRenderer(self.rig, self.views, _weights_by_incidence)


def _weights_by_incidence(off_axis: Floats, to_border: Floats) -> Floats:
    """Weight each camera by 1/theta, faded out at its rim. Both arguments are angles (cameras, ...)."""
    margin = np.minimum(to_border, SETTINGS.max_incidence_rad - off_axis) if len(off_axis) > 1 else to_border
    weights = np.clip(margin / SETTINGS.feather_rad, 0, 1) / np.maximum(off_axis, 1e-3)
    total = weights.sum(0)
    return np.asarray(weights / np.where(total > 0, total, 1))


def project_rays(rig: Rig, cameras: Ints, rays: Floats) -> Floats:
    """Project rays (n, 3) to pixels (n, 2), each in the image of its camera (n,)."""
    pixels = np.empty((len(rays), 2))
    for index, camera in enumerate(rig.cameras):
        rows = cameras == index
        pixels[rows] = camera.lens.project(rays[rows] @ camera.rig_from_camera[:3, :3])
    return pixels


def unproject_pixels(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """Return the rays (..., n, 3) of pixels (..., n, 2) in the images of cameras (n,). NaN stays NaN."""
    rays = np.empty((*pixels.shape[:-1], 3))
    for index, camera in enumerate(rig.cameras):
        in_camera = camera.lens.unproject(np.nan_to_num(pixels[..., cameras == index, :]))
        rays[..., cameras == index, :] = in_camera @ camera.rig_from_camera[:3, :3].T
    return np.where(np.isnan(pixels[..., :1]), np.nan, rays)


def fit_rotation(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Fit `after_from_before` (3, 3) to matched vectors (n, 3): Wahba's problem, with Cauchy reweighting.

    Also returns the length of each residual (n,), which for rays is an angle in radians.
    """
    weights = np.ones((len(before), 1))
    for _ in range(5):
        rotation = poses.nearest_rotation((weights * after).T @ before)
        residuals = np.linalg.norm(after - before @ rotation.T, axis=1)
        weights = 1 / (1 + (residuals[:, None] / (2 * np.median(residuals) + 1e-9)) ** 2)
    return rotation, residuals


def normalised(vectors: Floats) -> Floats:
    """Scale vectors (..., d) to unit length. Integers become float32, and a zero vector stays zero."""
    vectors = vectors if vectors.dtype.kind == "f" else vectors.astype(np.float32)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))
