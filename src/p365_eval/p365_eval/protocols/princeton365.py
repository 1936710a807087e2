"""Princeton365's released scorer 0.4.0, with its quirks, so that scores compare with published ones."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_eval.pairing import SAME_STAMP, Pairs, pair_nearest
from p365_eval.protocols.default import Protocol
from p365_eval.view import View

if TYPE_CHECKING:
    from p365_eval.flow import Flow, FlowModel

logger = logging.getLogger(__name__)

_DECIMALS = 4
_GRID_STEPS = 69, 123  # px across and down: 2160 / 31 and 3840 / 31, whatever the image
_SAMPLES = 100_000


class Princeton365(Protocol):
    name = "princeton365"
    pairing = "by row if the counts agree, otherwise equal stamps"
    scores_frozen = True
    rows_by_position = True
    first_depth_file_only = True

    def prepare(self, track: Track) -> Track:
        exact = track.trajectory.world_from_body
        turns = poses.rotation_from_quaternion(poses.quaternion_from_rotation(exact).round(_DECIMALS))
        rounded = poses.compose(turns, exact[:, :3, 3].round(_DECIMALS))
        return replace(track, trajectory=replace(track.trajectory, world_from_body=rounded))

    def pair(self, reference: Track, estimate: Track) -> Pairs:
        return pair_nearest(reference.trajectory, estimate.trajectory, SAME_STAMP, by_reference=True)

    def coverage(self, reference: Track, pairs: Pairs, by_time: float) -> float:
        return 100 * len(pairs) / len(reference.trajectory)

    def flow(self, view: View, cameras: Pairs) -> Flow:
        """The error is taken in the world's frame, and the area by trapezoids that stop at 99.99 px."""
        from p365_eval.flow import BINS, CAP, induced_flow

        found = induced_flow(_model(view), cameras.estimate @ poses.invert(cameras.reference))
        if found.unseen:
            logger.warning(
                f"{found.unseen:.1%} of the pixels land behind the camera at every depth. The princeton365 "
                "protocol leaves them out, which flatters the score; the default counts them as misses."
            )
        return replace(found, auc=float(found.curve[:-1].sum() - found.curve[-2] / 2) * CAP / BINS)


@lru_cache(maxsize=1)
def _model(view: View) -> FlowModel:
    from p365_core.sensors.lens import Lens
    from p365_eval.flow import GRID, FlowModel
    from p365_eval.mixtures import mixture_rule

    if view.lens.model not in ("pinhole", "rational"):
        cause = f"the princeton365 protocol knows only pinhole cameras, and this one is {view.lens.model}"
        raise InputError.at("--camera", cause, "Use the default protocol.")
    us, vs = (step * np.arange(GRID, dtype=float) for step in _GRID_STEPS)
    undistorted = Lens("pinhole", view.lens.parameters[:4], view.lens.size)
    return FlowModel.on_grid(undistorted, us, vs, mixture_rule(_sample(view)), miss=0.0, ceiling=math.inf)


def _sample(view: View) -> Floats:
    """The very pixels that the released scorer draws, if the depth is in a file that it could read."""
    drawn = _drawn(view.depth_file) if view.depth_file and view.depth_file.suffix == ".h5" else np.empty(0)
    drawn = drawn[np.isfinite(drawn) & (drawn > 0)]
    if not len(drawn):
        return view.depths[:: -(-len(view.depths) // _SAMPLES)]
    to_metres = 1000.0 ** round(math.log(np.median(view.depths) / np.median(drawn), 1000))
    return np.asarray(drawn * to_metres)


def _drawn(path: Path) -> Floats:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        data = file.get("data")
        if not isinstance(data, h5py.Dataset) or data.ndim != 3:
            return np.empty(0)
        generator, count = np.random.RandomState(0), min(_SAMPLES, data.size)
        frames, rows, columns = (generator.randint(0, side, count) for side in data.shape)
        picked = [data[frame][rows[frames == frame], columns[frames == frame]] for frame in np.unique(frames)]
    return np.concatenate(picked).astype(float)
