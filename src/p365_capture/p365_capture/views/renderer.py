"""Pinhole views rendered from a rig's images: a 360 frame, a fisheye, or a dual fisheye.

Each view is a remap through lookup tables, with an image pyramid against aliasing and feathering between
lenses. Users write a view as NAME:KEY=VALUE,..., which `parse_views` reads.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens, centred_lens
from p365_core.sensors.rig import Rig

_MARGIN_PX = 3  # pixels, at a pyramid's top, that its filters and the interpolation reach
_BINOMIAL = np.array([0.25, 0.5, 0.25])
_ROWS_AT_ONCE = 64

_THUMBNAIL_PX = 96  # the longer side of a view that only has to show which cameras it needs
_MAX_SIDE_PX = 8192
_EXAMPLE = "Write it like left:pan=-90,tilt=-20,roll=0,fov=80,size=1280x720."

# Gives each camera's weight in each sample, from the sample's angles off that camera's axis and to the
# border of its image. All three arrays are (cameras, height, width), and the angles are radians.
Blend = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class ViewSettings:
    """Thresholds for sampling and blending."""

    # The width of the band in which one lens fades into the next.
    blend_rad: float = math.radians(5)
    # Of cameras whose axes lie closer, only the first is used. Blending a stereo pair would double the scene.
    min_axis_angle_rad: float = math.radians(30)
    # With more source pixels per sample than this, interpolation alone would alias.
    max_source_pixels_per_sample: float = 1.2
    # The user is warned of a view of which the cameras see a smaller share.
    min_coverage: float = 0.995


SETTINGS = ViewSettings()


@dataclass(frozen=True)
class View:
    """A pinhole camera at the rig's origin: panned right, then tilted up, then rolled clockwise.

    Angles are radians. `fov` spans the width of `size`, which is (width, height). Raises ValueError.
    """

    name: str
    pan: float = 0.0
    tilt: float = 0.0
    roll: float = 0.0
    fov: float = math.pi / 2
    size: tuple[int, int] = (1920, 1080)

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (self.pan, self.tilt, self.roll))):
            raise ValueError("an angle is not finite")
        if not 0 < self.fov < math.pi:
            raise ValueError("a pinhole's field of view must be between 0 and 180 degrees")
        if min(self.size) < 1:
            raise ValueError("the size is not positive")

    @property
    def rig_from_view(self) -> Floats:
        """The view's pose (4, 4), at the rig's origin. `locate_view` gives its true centre."""
        pan, tilt, roll = poses.rotation_from_vector([[0, self.pan, 0], [self.tilt, 0, 0], [0, 0, self.roll]])
        return poses.compose(pan @ tilt @ roll)

    @property
    def lens(self) -> Lens:
        return centred_lens("pinhole", self.size[0] / 2 / math.tan(self.fov / 2), self.size)


USER_VIEW = View("user")
DOWN_VIEW = View("down", tilt=-math.pi / 2, fov=math.radians(110), size=(1600, 1600))


@dataclass(frozen=True, eq=False)
class _RemapTable:
    """Where a view's samples lie in one camera's image, after that is halved `level` times.

    `maps` are in `cv2.remap`'s fixed point. `weights` are that camera's, from 0 to 255; None if all are full.
    """

    camera: int
    level: int
    maps: tuple[Floats, Floats]
    weights: Floats | None


class ViewRenderer:
    """Renders `views` from frames of `rig`, whose lenses are sized to the images. Tables are built once.

    The scene is taken to be far away, since the offsets between the cameras are ignored.
    `coverage` is the share of each view that the cameras see; the rest is black.
    """

    def __init__(self, rig: Rig, views: Sequence[View], blend: Blend | None = None) -> None:
        self.rig, self.views = rig, tuple(views)
        planned = [_remap_tables(rig, view, blend or _blend_weights) for view in self.views]
        self._tables = [tables for tables, _ in planned]
        self.coverage = [coverage for _, coverage in planned]

    @property
    def cameras(self) -> set[int]:
        """The cameras that the views draw on."""
        return {table.camera for tables in self._tables for table in tables}

    def render(self, images: Mapping[int, Image]) -> list[Image]:
        """An image for each view, grey or RGB as the frame's. A missing camera leaves its part black."""
        sources: dict[tuple[int, int], Image] = {}
        channels = next(iter(images.values())).shape[2:]
        rendered = []
        for view, tables in zip(self.views, self._tables, strict=True):
            parts = []
            for table in (table for table in tables if table.camera in images):
                if (key := (table.camera, table.level)) not in sources:
                    lens = self.rig.cameras[table.camera].lens
                    sources[key] = _pyramid_level(images[table.camera], lens, table.level)
                parts.append(_sample(sources[key], table))
            blank = (*view.size[::-1], *channels)
            rendered.append(
                _downsample(reduce(cv2.add, parts), view.size) if parts else np.zeros(blank, np.uint8)
            )
        return rendered


def locate_view(rig: Rig, view: View) -> Floats:
    """`rig_from_view` (4, 4), centred on the camera that renders the view if one does so alone."""
    rig_from_view = view.rig_from_view
    if len(_distinct_directions(rig)) > 1 and all(camera.lens.size for camera in rig.cameras):
        width, height = (math.ceil(_THUMBNAIL_PX * side / max(view.size)) for side in view.size)
        if len(tables := _remap_tables(rig, replace(view, size=(width, height)), _blend_weights)[0]) == 1:
            rig_from_view[:3, 3] = rig.cameras[tables[0].camera].rig_from_camera[:3, 3]
    return rig_from_view


def _remap_tables(rig: Rig, view: View, blend: Blend) -> tuple[list[_RemapTable], float]:
    """A table for each camera that a view draws on, and the share of the view that they cover.

    A view that is coarser than its source is supersampled twofold, from a source halved until that suffices.
    """
    cameras = _distinct_directions(rig)
    lenses = [rig.cameras[index].lens for index in cameras]
    densities = [lens.focal / view.lens.focal for lens in lenses]
    factor = 2 if max(densities) > SETTINGS.max_source_pixels_per_sample else 1
    grid = view.lens.resized((view.size[0] * factor, view.size[1] * factor))
    camera_from_view = [poses.invert(rig.cameras[i].rig_from_camera) @ view.rig_from_view for i in cameras]
    projections = [
        _project_grid(lens, pose[:3, :3], grid) for lens, pose in zip(lenses, camera_from_view, strict=True)
    ]
    grids, off_axis, to_border = zip(*projections, strict=True)
    shares = blend(np.array(off_axis), np.array(to_border))
    tables = []
    for camera, lens, density, pixels, share in zip(cameras, lenses, densities, grids, shares, strict=True):
        if share.any():
            level = max(0, math.ceil(math.log2(density / factor / SETTINGS.max_source_pixels_per_sample)))
            coordinates = np.where(share[..., None] > 0, pixels + _padding(lens, level), 0) / 2**level
            maps = cv2.convertMaps(coordinates.astype(np.float32), None, cv2.CV_16SC2)
            weights = None if (share == 1).all() else np.rint(share * 255).astype(np.uint8)
            tables.append(_RemapTable(camera, level, maps, weights))
    return tables, float(shares.any(0).mean())


def _distinct_directions(rig: Rig) -> list[int]:
    """The indices of the cameras that look another way than those before them."""
    axes = np.array([camera.rig_from_camera[:3, 2] for camera in rig.cameras])
    if rig.cameras[0].lens.model == "equirect":
        return [0]
    max_cosine = math.cos(SETTINGS.min_axis_angle_rad)
    return [i for i, axis in enumerate(axes) if (axes[:i] @ axis < max_cosine).all()]


def _project_grid(lens: Lens, camera_from_view: Floats, grid: Lens) -> tuple[Floats, Floats, Floats]:
    """Project each pixel of the pinhole `grid` into `lens`, through the rotation (3, 3) between them.

    Returns the pixels (height, width, 2), and the angles (height, width) in radians off the lens's axis and
    to the border of its image. The latter is negative outside the image.
    """
    (width, height), (focal, _, cx, cy) = grid.known_size, grid.parameters[:4]
    pixels, off_axis = np.empty((height, width, 2), np.float32), np.empty((height, width), np.float32)
    for top in range(0, height, _ROWS_AT_ONCE):
        rows = slice(top, top + _ROWS_AT_ONCE)
        x, y = np.meshgrid(np.arange(width) - cx, np.arange(height)[rows] - cy)
        rays = np.stack([x, y, np.full_like(x, focal)], -1) @ camera_from_view.T
        pixels[rows] = lens.project(rays)
        off_axis[rows] = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])
    if lens.model == "equirect":
        return pixels, off_axis, np.full_like(off_axis, np.pi)
    inside = np.minimum(pixels + 0.5, np.subtract(lens.known_size, 0.5, dtype=np.float32) - pixels)
    return pixels, off_axis, np.nan_to_num(np.minimum(inside[..., 0], inside[..., 1]), nan=-1) / lens.focal


def _blend_weights(off_axis: Floats, to_border: Floats) -> Floats:
    """The default `Blend`. It favours the most central view: a fisheye's rim is dark and ill calibrated."""
    visible = to_border > 0
    off_axis = np.where(visible, off_axis, np.float32(2 * np.pi))
    excess = (off_axis - off_axis.min(0)) / SETTINGS.blend_rad
    weights = np.clip((1 - excess) / (1 + excess), 0, 1) * np.clip(to_border / SETTINGS.blend_rad, 0, 1)
    total = weights.sum(0)
    return np.asarray(weights / np.where(total > 0, total, 1))


def _padding(lens: Lens, level: int) -> int:
    return min(_MARGIN_PX << level, lens.known_size[1]) if lens.model == "equirect" else 0


def _pyramid_level(image: Image, lens: Lens, level: int) -> Image:
    """The image, continued across a sphere's seam and poles, then halved `level` times.

    Each halving makes pixel 2n pixel n.
    """
    if image.shape[1::-1] != lens.known_size:
        raise ValueError(f"an image of shape {image.shape} does not fit a lens of size {lens.size}")
    if pad := _padding(lens, level):
        half_turn = image.shape[1] // 2
        padded = cv2.copyMakeBorder(image, pad, pad, pad, pad, cv2.BORDER_WRAP)
        columns = np.arange(-pad, image.shape[1] + pad) + half_turn
        padded[:pad] = image[:pad][::-1].take(columns, 1, mode="wrap")
        padded[-pad:] = image[-pad:][::-1].take(columns, 1, mode="wrap")
        image = padded
    for _ in range(level):
        image = cv2.pyrDown(image)
    return image


def _sample(source: Image, table: _RemapTable) -> Image:
    """Remap and weight a source. OpenCV's cubic kernel would shift edges by their phase, so it is linear."""
    part: Image = cv2.remap(source, *table.maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    if table.weights is not None:
        weights = table.weights if part.ndim == 2 else cv2.merge([table.weights] * part.shape[2])
        part = cv2.multiply(part, weights, scale=1 / 255)
    return part


def _downsample(samples: Image, size: tuple[int, int]) -> Image:
    if samples.shape[1::-1] == size:
        return samples
    smooth = cv2.sepFilter2D(samples, -1, _BINOMIAL, _BINOMIAL, borderType=cv2.BORDER_REPLICATE)
    return np.asarray(cv2.resize(smooth, size, interpolation=cv2.INTER_AREA))


def parse_views(texts: Sequence[str], option: str, taken: Sequence[str] = ()) -> list[View]:
    """Parse views written as NAME:KEY=VALUE,..., with angles in degrees.

    `option` names their source in errors, and `taken` are names that no view may have.
    """
    wanted: dict[str, View] = {}
    for text in texts:
        try:
            view = _parse_view(text)
        except ValueError as error:
            raise InputError.at(f"{option} {text}", str(error), _EXAMPLE) from error
        if view.name.lower() in (*wanted, *taken):
            raise InputError.at(f"{option} {text}", f"the name {view.name} is taken", "Choose another.")
        wanted[view.name.lower()] = view
    return list(wanted.values())


def _parse_view(text: str) -> View:
    name, _, settings = text.partition(":")
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise ValueError("a view starts with its name, of letters, digits, _ and -")
    changes: dict[str, Any] = {}
    for setting in filter(None, settings.replace(" ", "").split(",")):
        key, _, value = setting.partition("=")
        if key in changes:
            raise ValueError(f"{key} is given twice")
        changes[key] = _parse_value(key, value)
    return replace(DOWN_VIEW if name == DOWN_VIEW.name else USER_VIEW, name=name, **changes)


def _parse_value(key: str, value: str) -> float | tuple[int, int]:
    if key == "size":
        sides = re.fullmatch(r"([0-9]+)x([0-9]+)", value.lower())
        if not sides or any(int(side) % 2 or int(side) > _MAX_SIDE_PX for side in sides.groups()):
            raise ValueError(f"the size must be WxH, both even and at most {_MAX_SIDE_PX}")
        return int(sides[1]), int(sides[2])
    if key not in ("pan", "tilt", "roll", "fov"):
        raise ValueError(f"{key!r} is not one of pan, tilt, roll, fov and size")
    try:
        return math.radians(float(value))
    except ValueError:
        raise ValueError(f"{key} must be a number of degrees") from None


def check_coverage(renderer: ViewRenderer, option: str) -> None:
    """Refuse a view that no camera sees, and warn of one that is partly black."""
    for view, coverage in zip(renderer.views, renderer.coverage, strict=True):
        if not coverage:
            fix = f"Choose views that the lens sees with {option}, such as {option} user."
            raise InputError.at(f"view {view.name}", "no camera looks that way", fix)
        if coverage < SETTINGS.min_coverage:
            warn(
                "view_not_covered", f"the cameras see {coverage:.0%} of view {view.name}; the rest is black."
            )
