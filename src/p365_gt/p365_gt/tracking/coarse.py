"""Finds a board that is further from its prediction than alignment can reach, by sliding its bits about."""

import math

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats, Image
from p365_core.lenses.lens import Lens
from p365_core.runtime.jit import kernel
from p365_gt.tracking.sampling import brightness
from p365_gt.tracking.template import AXIS, SIGN, Template

_PROBES = 96
_REACH = 0.04  # rad
_MOST_STEPS = 16
_LEAST_CORRELATION = 0.45


@kernel
def _best_shift(
    image: Image, wraps: bool, pixels: Floats, colours: Floats, step: float, steps: int
) -> tuple[float, float, float]:
    """The shift at which the image correlates best with the colours, and that correlation."""
    best, best_u, best_v = 0.0, 0.0, 0.0
    for down in range(-steps, steps + 1):
        for across in range(-steps, steps + 1):
            count, levels, squares, signs, products = 0.0, 0.0, 0.0, 0.0, 0.0
            for i in range(len(pixels)):
                level = brightness(image, wraps, pixels[i, 0] + across * step, pixels[i, 1] + down * step)
                if not math.isnan(level):
                    count, levels, squares = count + 1, levels + level, squares + level * level
                    signs, products = signs + colours[i], products + colours[i] * level
            if 2 * count > len(pixels):
                spread = (count * squares - levels * levels + count * count) * (count * count - signs * signs)
                correlation = (count * products - signs * levels) / math.sqrt(spread + 1e-9)
                if correlation > best:
                    best, best_u, best_v = correlation, across * step, down * step
    return best, best_u, best_v


def slide(
    image: Image, lens: Lens, template: Template, camera_from_board: Floats, cell: float
) -> Floats | None:
    """A better `camera_from_board`, or None. `cell` is the size of a bit in pixels."""
    bits = template.bits
    if template.markers == 1:  # too few bits alone: add the cells on both sides of its edges
        edges = template.edges[:: len(template.edges) // 32 + 1]
        across = np.eye(2)[edges[:, AXIS].astype(int)] * template.cell / 2
        sides = [np.column_stack([edges[:, :2] + side * across, side * edges[:, SIGN]]) for side in (-1, 1)]
        bits = np.vstack([bits[:, :3], *sides])
    pixels = lens.project(bits[:, :2] @ camera_from_board[:3, :2].T + camera_from_board[:3, 3])
    visible = np.flatnonzero(lens.in_image(pixels))
    if len(visible) < 24:
        return None
    visible = visible[:: (len(visible) // _PROBES) | 1]
    step = max(cell / 2, 1.0)
    steps = min(math.ceil(_REACH * lens.focal / step), _MOST_STEPS)
    correlation, *shift = _best_shift(
        image, lens.model == "equirect", pixels[visible], bits[visible, 2], step, steps
    )
    middle = pixels[visible[len(visible) // 2]]
    before, after = lens.unproject([middle, middle + shift])
    if correlation < _LEAST_CORRELATION or np.isnan(after[0]):
        return None
    return poses.compose(poses.rotation_from_vector(np.cross(before, after))) @ camera_from_board
