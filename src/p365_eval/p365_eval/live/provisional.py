"""Pairing two growing streams. No step reads more than a fixed number of rows.

MERGED: The provisional score: the default protocol on a sample of the pairs.
"""

from array import array
from bisect import bisect_left
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, can_interpolate, interpolate, nearest_indices
from p365_core.runtime.errors import UnsolvableError
from p365_eval.association import coverage as tracking
from p365_eval.association.pairing import SAME_STAMP, Pairs
from p365_eval.flow.induced_flow import CAP, FlowModel, FlowScene
from p365_eval.inputs.body_frames import Frames
from p365_eval.live.streams import PoseBuffer, spread_out
from p365_eval.metrics.alignment import align
from p365_eval.metrics.pose_errors import between

SAMPLE = 4000  # rows, from which the figures of a longer run are estimated

_BATCH = 20_000  # rows; a larger backlog takes several updates
_OVERLAP_ROWS = 1000  # at most; the last second is judged again, as a freeze shows only after a while


class Pairing:
    """Keeps which rows of the estimate have a pose of the reference, by the default protocol's rules."""

    def __init__(self, reference: PoseBuffer, estimate: PoseBuffer) -> None:
        self.reference, self.estimate = reference, estimate
        self.behind = False
        self._paired, self._frozen = array("q"), array("q")
        self._done, self._late = 0, [0, 0]

    def __len__(self) -> int:
        return len(self._paired)

    @property
    def is_frozen(self) -> bool:
        return bool(self._frozen) and self._frozen[-1] == self._done - 1

    def update(self) -> None:
        """Judge the rows that the reference has caught up with."""
        if not len(self.reference) or not len(self.estimate):
            return
        start = self._start()
        ready = int(np.searchsorted(self.estimate.stamps, self.reference.last + SAME_STAMP, "right"))
        self._done = min(ready, start + _BATCH)
        self.behind = self._done < ready
        rows = np.arange(start, self._done)
        rows = rows[self.estimate.posed(rows)]
        estimate = self.estimate.take(rows)
        reference, found = self._around(estimate.stamps)
        frozen = np.zeros(len(rows), bool)
        if len(reference) and len(rows):
            frozen = tracking.frozen(estimate, reference)
            if _holds(self._frozen, rows[:1])[0]:
                frozen |= np.cumsum(~tracking.repeats(estimate)) == 1
        for kept, chosen in ((self._paired, found & ~frozen), (self._frozen, frozen)):
            kept[bisect_left(kept, start) :] = array("q", rows[chosen].tolist())

    def sample(self) -> Pairs:
        """All pairs, or `SAMPLE` of them from the whole run."""
        return self._pairs(self._rows(spread_out(len(self), SAMPLE)))

    def latest(self) -> int:
        return int(self.estimate.stamps[self._paired[-1]])

    def spans(self, most: int) -> tuple[Pairs, Pairs]:
        """The starts and ends of relative errors: a second apart, or else one pair after the other."""
        stamps, step, places = self.estimate.stamps, self.estimate.step(), spread_out(len(self) - 1, most)
        starts, ends = self._rows(places), self._rows(places + 1)
        if step <= SECOND < self.latest() - stamps[self._paired[0]]:
            ends = nearest_indices(stamps, stamps[starts] + SECOND)
            kept = (np.abs(stamps[ends] - stamps[starts] - SECOND) <= step / 2) & _holds(self._paired, ends)
            starts, ends = starts[kept], ends[kept]
        return self._pairs(starts), self._pairs(ends)

    def coverage(self) -> float:
        """The per cent of the reference's poses at which the estimate was tracking."""
        rows = spread_out(len(self.reference), SAMPLE)
        wanted, stamps = self.reference.stamps[rows[self.reference.posed(rows)]], self.estimate.stamps
        closest, after = nearest_indices(stamps, wanted), np.searchsorted(stamps, wanted)
        step = self.estimate.step() or self.reference.step()
        gaps = stamps[after.clip(0, len(stamps) - 1)] - stamps[(after - 1).clip(0)]
        near = (np.abs(stamps[closest] - wanted) <= step / 2) | ((gaps > 0) & (gaps <= GAP_STEPS * step))
        tracked = near & self.estimate.posed(closest) & ~_holds(self._frozen, closest)
        return 100 * float(tracked.sum()) / max(len(tracked), 1)

    def _start(self) -> int:
        stamps = self.estimate.stamps
        if not self._done:
            self._late = [len(self.reference.late), len(self.estimate.late)]
            return 0
        late = self.reference.late[self._late[0] :] + self.estimate.late[self._late[1] :]
        self._late = [len(self.reference.late), len(self.estimate.late)]
        newest = min([int(stamps[min(self._done, len(stamps)) - 1]), *late])
        end, start = np.searchsorted(stamps, [newest, newest - SECOND]).tolist()
        return int(max(min(start, end - 4), end - _OVERLAP_ROWS, 0))

    def _around(self, wanted: Ints) -> tuple[Trajectory, Bools]:
        """The reference's poses on either side of each stamp, and at which stamps it has a pose."""
        after = np.searchsorted(self.reference.stamps, wanted)
        rows = np.unique(np.append(after - 1, after).clip(0, len(self.reference) - 1))
        rows = rows[self.reference.posed(rows)]
        near = self.reference.take(rows)
        if not len(near):
            return near, np.zeros(len(wanted), bool)
        joined = (np.diff(rows) == 1) & (np.diff(near.stamps) <= GAP_STEPS * self.reference.step())
        same = np.abs(near.stamps[nearest_indices(near.stamps, wanted)] - wanted) <= SAME_STAMP
        return near, same | can_interpolate(near.stamps, joined, wanted)

    def _rows(self, places: Ints) -> Ints:
        return np.frombuffer(self._paired, np.int64)[places]

    def _pairs(self, rows: Ints) -> Pairs:
        estimate = self.estimate.take(rows)
        near = self._around(estimate.stamps)[0]
        if not len(near):
            return Pairs(estimate.stamps[:0], near.world_from_body, near.world_from_body)
        return Pairs(estimate.stamps, interpolate(near, estimate.stamps), estimate.world_from_body)


def _holds(ordered: "array[int]", rows: Ints) -> Bools:
    if not ordered:
        return np.zeros(len(rows), bool)
    known = np.frombuffer(ordered, np.int64)
    return np.asarray(known[np.searchsorted(known, rows).clip(0, len(known) - 1)] == rows)


_LEAST_PAIRS = 3
_FULL_GRIDS = 500  # more poses than this share the grid's pixels among them
_SPANS = 1000
_PATH = 300


@dataclass(frozen=True, eq=False)
class Provisional:
    """`figures` are named as in `p365 eval --json`. `path` is of the reference's body, in its world."""

    waiting: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    path: Pairs | None = None


def provisional(pairing: Pairing, frames: Frames, view: FlowScene | None, alignment: str) -> Provisional:
    figures = {"pairs": len(pairing), "coverage": pairing.coverage()}
    if len(pairing) < _LEAST_PAIRS:
        return Provisional(f"waiting for poses to pair up: {len(pairing)} so far", figures)
    body, camera = frames.reference_from_body, frames.body_from_camera
    pairs = pairing.sample()
    pairs = replace(pairs, reference=pairs.reference @ body)
    try:
        fit = align(pairs, alignment, separate=True)
    except UnsolvableError as error:
        return Provisional(str(error).partition(". Score")[0], figures)
    aligned = fit.apply(pairs.estimate)
    errors = between(aligned, pairs.reference)
    distances = np.linalg.norm(errors[:, :3, 3], axis=1)
    figures |= {
        "scale": fit.scale,
        "ate_rmse": float(np.sqrt(np.mean(distances**2))),
        "ate_mean": float(distances.mean()),
        "rotation_mean_deg": float(np.degrees(poses.angle(errors).mean())),
        "rpe_rmse": _relative_error(pairing, body, fit.scale),
    }
    if view is not None:
        iof, auc = _flow(view.model, poses.invert(camera) @ errors @ camera)
        composite = 2 * auc * figures["coverage"] / (auc + figures["coverage"] or 1)
        figures |= {"iof": iof, "flow_auc": auc, "composite": composite}
    path = Pairs(pairs.stamps, pairs.reference, aligned).thinned(_PATH)
    back = poses.invert(body)
    return Provisional("", figures, Pairs(path.stamps, path.reference @ back, path.estimate @ back))


def _relative_error(pairing: Pairing, reference_from_body: Floats, scale: float) -> float:
    starts, ends = pairing.spans(_SPANS)
    if not len(starts):
        return np.nan
    true = between(starts.reference @ reference_from_body, ends.reference @ reference_from_body)
    misses = scale * between(starts.estimate, ends.estimate)[:, :3, 3] - true[:, :3, 3]
    return float(np.sqrt((misses**2).sum(1).mean()))


def _flow(model: FlowModel, estimate_from_reference: Floats) -> tuple[float, float]:
    """The IOF and the Flow AUC."""
    shares = min(-(-len(estimate_from_reference) // _FULL_GRIDS), model.rays.shape[1])
    total, capped, count = 0.0, 0.0, 0
    for share in range(shares):
        part = replace(model, rays=np.ascontiguousarray(model.rays[:, share::shares]))
        flows = part.flows(estimate_from_reference[share::shares])
        total, count = total + float(flows.sum()), count + flows.size
        capped += float(np.minimum(flows, CAP, out=flows).sum())
    return total / count, CAP - capped / count
