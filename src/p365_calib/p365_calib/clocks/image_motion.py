"""How a camera turned, from corners followed between its frames. It needs no boards."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from p365_calib.clocks.epipolar import relative_rotation
from p365_core.geometry import poses, quaternions
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.sensors.lens import Lens
from p365_core.sync.attitude import Attitude

_MOST_PIXELS = 960 * 480
_CORNERS, _LEAST_CORNERS = 300, 20
_WINDOW = (15, 15)
_ROUND_TRIP, _NOISE = 0.5, 0.2  # px
_TRIED_STEPS = 12


@dataclass(frozen=True, eq=False)
class Matches:
    """For each step between `stamps`, pixels (n, 2, 2) before and after it, in images of `size`."""

    stamps: Ints
    pixels: list[Floats]
    size: tuple[int, int]


def follow(images: Iterable[tuple[int, Image]]) -> Matches:
    stamps, pixels, before, size = [], [], None, (1, 1)
    for stamp, image in images:
        shrink = min(np.sqrt(_MOST_PIXELS / image.size), 1.0)
        size = round(image.shape[1] * shrink), round(image.shape[0] * shrink)
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        if before is not None:
            pixels.append(_match(before, small))
        stamps.append(stamp)
        before = small
    return Matches(np.array(stamps, np.int64), pixels, size)


def attitude(matches: Matches, lens: Lens, readout: float = 0.0) -> Attitude:
    """`readout` is a rolling shutter's: corners that crowd one half of the image were seen early or late."""
    lens = lens.resized(matches.size)
    turns = np.array([_turn(pixels, lens)[0] for pixels in matches.pixels]).reshape(-1, 3)
    joined = np.isfinite(turns[:, 0]) & gap_free_steps(matches.stamps)
    rows = [pixels[:, :, 1].mean() for pixels in matches.pixels if len(pixels)] or [0.0]
    late = round(readout * (float(np.median(rows)) / matches.size[1] - 0.5) * SECOND)
    return Attitude(matches.stamps + late, quaternions.accumulate(np.nan_to_num(turns)), joined)


def guess_lens(matches: Matches) -> Lens:
    """The plain lens that best explains the steps with most motion. It is good for timing, not for angles."""
    width, height = matches.size
    centre, longer = ((width - 1) / 2, (height - 1) / 2), max(matches.size)
    lenses = [Lens("pinhole", (f * longer, f * longer, *centre), matches.size) for f in (0.7, 0.5, 0.38, 1.1)]
    lenses += [Lens("kannala_brandt", (f * longer, f * longer, *centre), matches.size) for f in (0.48, 0.3)]
    lenses += [Lens("equirect", (), matches.size)] * (abs(width - 2 * height) <= 2)
    usable = [pixels for pixels in matches.pixels if len(pixels) >= _LEAST_CORNERS]
    usable.sort(key=lambda pixels: -float(np.median(np.abs(pixels[:, 1] - pixels[:, 0]))))
    tried = usable[: len(usable) // 2 + 1 : len(usable) // (2 * _TRIED_STEPS) + 1]
    return min(lenses, key=lambda lens: sum(np.log(_turn(pixels, lens)[1] + 1e-3) for pixels in tried))


def _match(before: Image, after: Image) -> Floats:
    spacing = np.sqrt(before.size / _CORNERS) / 2.5
    corners = cv2.goodFeaturesToTrack(before, _CORNERS, 0.003, spacing, blockSize=5)
    if corners is None:
        return np.empty((0, 2, 2))
    there, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, None, winSize=_WINDOW, maxLevel=4)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(after, before, there, None, winSize=_WINDOW, maxLevel=4)
    good = (found & returned).ravel().astype(bool) & (
        np.abs(back - corners).reshape(-1, 2).max(1) < _ROUND_TRIP
    )
    return np.asarray(np.stack([corners.reshape(-1, 2), there.reshape(-1, 2)], 1)[good])


def _turn(pixels: Floats, lens: Lens) -> tuple[Floats, float]:
    """The rotation vector, NaN where too few corners were followed, and the misfit in pixels."""
    rays = lens.unproject(pixels)
    rays = rays[np.isfinite(rays).all((1, 2))]
    if len(rays) < _LEAST_CORNERS:
        return np.full(3, np.nan), np.inf
    rotation, misfit = relative_rotation(rays[:, 0], rays[:, 1], _NOISE / lens.focal)
    return poses.vector_from_rotation(rotation), misfit * _magnification(rays[::8, 0], lens)


def _magnification(rays: Floats, lens: Lens) -> float:
    """Pixels per radian, in the median over the rays."""
    return float(
        np.nanmedian(np.sqrt(np.prod(np.linalg.svd(lens.point_jacobian(rays), compute_uv=False), 1)))
    )
