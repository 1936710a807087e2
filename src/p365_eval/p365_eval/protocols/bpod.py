"""The end-point and local errors of the Brown Pedestrian Odometry Dataset (section V of its paper)."""

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, can_interpolate, gap_free_steps, median_step
from p365_eval import alignment
from p365_eval.pairing import Pairs
from p365_eval.protocols.default import Figures, Protocol

_LEAST_STEP = 0.05  # m in a second; less is standing, which has no direction


class Bpod(Protocol):
    name = "bpod"
    alignments = ("sim3", "se3")
    separate_orientation = False
    needs_seconds = True

    def align(self, pairs: Pairs, kind: str) -> alignment.Alignment:
        return alignment.align_from_start(pairs, scaled=kind == "sim3")

    def ignores_height(self, kind: str) -> bool:
        return True

    def figures(self, reference: Track, pairs: Pairs, aligned: Pairs) -> Figures:
        """Like the paper, it gives no end-point error for a run that was lost before the end."""
        slack = max(SECOND, GAP_STEPS * median_step(pairs.stamps))
        finished = reference.trajectory.stamps[-1] - pairs.stamps[-1] <= slack
        miss = float(np.linalg.norm((aligned.estimate[-1] - aligned.reference[-1])[:2, 3]))
        return {"d_e": miss if finished else None, **_local_errors(aligned)}


def _local_errors(aligned: Pairs) -> Figures:
    """Of three samples, the first two are laid onto the reference's, and the last step is compared."""
    times = aligned.stamps - aligned.stamps[0]
    grid = np.arange(0, times[-1] + 1, SECOND)
    known = can_interpolate(times, gap_free_steps(times), grid)
    truth, guess = (
        np.diff(np.interp(grid, times, side[:, 0, 3] + 1j * side[:, 1, 3]))
        for side in (aligned.reference, aligned.estimate)
    )
    walked = known[1:] & known[:-1] & (np.abs(truth) >= _LEAST_STEP)
    first = np.flatnonzero(walked[:-1] & walked[1:] & (guess[:-1] != 0))
    if not len(first):
        return {"theta_deg": None, "d_l": None}
    expected, found = truth[first + 1], guess[first + 1] * truth[first] / guess[first]
    return {
        "theta_deg": float(np.abs(np.angle(found / expected, deg=True)).mean()),
        "d_l": float(np.abs(np.abs(found) - np.abs(expected)).mean()),
    }
