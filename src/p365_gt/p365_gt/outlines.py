"""A board's outline as a lens bends it."""

import numpy as np

from p365_core.arrays import Floats
from p365_core.lenses.lens import Lens

# The weights of the four corners in each point of a closed outline, 12 to a side.
_RIM = np.column_stack([np.interp(np.linspace(0, 4, 49), range(4), row, period=4) for row in np.eye(4)])


def outline_in_image(lens: Lens, corners: Floats) -> list[Floats]:
    """Runs of pixels along the outline through `corners` (4, 3), which are in the camera's frame.

    A run ends where the lens does. One that crosses a 360 image's seam goes on beyond the edge,
    and is repeated a full turn away.
    """
    pixels = lens.project(_RIM @ corners)
    known = np.flatnonzero(np.isfinite(pixels[:, 0]))
    runs = [pixels]
    if len(known) < len(pixels):
        runs = [
            pixels[run] for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run) > 1
        ]
    if lens.model != "equirect":
        return runs
    width = lens.known_size[0]
    runs = [np.column_stack([np.unwrap(run[:, 0], period=width), run[:, 1]]) for run in runs]
    turned = [np.add(run, (shift, 0)) for run in runs for shift in (-width, 0, width)]
    return [run for run in turned if run[:, 0].max() > -0.5 and run[:, 0].min() < width - 0.5]
