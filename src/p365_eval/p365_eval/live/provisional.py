"""The provisional score: the default protocol on two growing buffers, at a cost that does not grow.

`IncrementalPairing` pairs the new rows at each update, and `provisional_score` scores a sample of all pairs.
"""

from array import array
from bisect import bisect_left
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, interpolate, nearest_indices
from p365_core.runtime.errors import UnsolvableError
from p365_eval.flow.induced_flow import MAX_FLOW_PX, FlowModel, FlowScene, composite_score
from p365_eval.inputs.body_frames import BodyFrames
from p365_eval.inputs.depth_sample import stratified_sample
from p365_eval.live.streams import SETTINGS, PoseBuffer
from p365_eval.metrics import leaps
from p365_eval.metrics import pairing as association
from p365_eval.metrics.alignment import align
from p365_eval.metrics.leaps import Leap, StepErrors
from p365_eval.metrics.pairing import Pairs, frozen_poses, match_stamps, repeated_poses
from p365_eval.metrics.pose_errors import between

_MIN_PAIRS = 3  # for a similarity


class IncrementalPairing:
    """Keeps which rows of the estimate are paired or frozen, by the default protocol's rules.

    No method reads more than a fixed number of rows. `behind` is True while a backlog remains. With `join`,
    the pairs go on after each reset among the `leaps` from the pose before it.
    """

    def __init__(self, reference: PoseBuffer, estimate: PoseBuffer, join: bool = False) -> None:
        self.reference, self.estimate = reference, estimate
        self.behind = False
        self.leaps: list[Leap] = []
        self._join, self._examined = join, 0
        self._paired, self._frozen = array("q"), array("q")
        self._done, self._late = 0, [0, 0]

    def __len__(self) -> int:
        return len(self._paired)

    @property
    def is_frozen(self) -> bool:
        """Whether the latest row that was examined is frozen."""
        return bool(self._frozen) and self._frozen[-1] == self._done - 1

    def update(self) -> None:
        """Pair the rows that the reference has caught up with."""
        if not len(self.reference) or not len(self.estimate):
            return
        start = self._first_row_to_pair()
        horizon = self.reference.last + association.SETTINGS.same_stamp_ns
        ready = int(np.searchsorted(self.estimate.stamps, horizon, "right"))
        self._done = min(ready, start + SETTINGS.max_rows_per_update)
        self.behind = self._done < ready
        rows = np.arange(start, self._done)
        rows = rows[self.estimate.posed(rows)]
        estimate = self.estimate.take(rows)
        reference, found = self._bracketing(estimate.stamps)
        frozen = np.zeros(len(rows), bool)
        if len(reference) and len(rows):
            frozen = frozen_poses(estimate, reference)
            if _contains(self._frozen, rows[:1])[0]:  # a freeze that began before these rows goes on
                frozen |= np.cumsum(~repeated_poses(estimate)) == 1
        for kept, chosen in ((self._paired, found & ~frozen), (self._frozen, frozen)):
            kept[bisect_left(kept, start) :] = array("q", rows[chosen].tolist())

    def find_leaps(self, reference_from_body: Floats) -> None:
        """Bring `leaps` up to date with the pairs, by the finder of the final score."""
        start = max(min(self._examined, len(self)) - SETTINGS.leap_window_pairs, 0)
        stop = min(len(self), self._examined + SETTINGS.max_rows_per_update)
        if stop - start < leaps.SETTINGS.min_pairs:
            return
        self._examined, self.behind = stop, self.behind or stop < len(self)
        # The first pair tells where the run began, to which a reset or a loop closure returns.
        paired = self._rows(np.union1d(0, np.arange(start, stop)))
        pairs = self._raw_pairs(paired)
        pairs = replace(pairs, reference=pairs.reference @ reference_from_body)
        rows = np.union1d(
            paired, np.arange(max(paired[1], paired[-1] - SETTINGS.max_rows_per_update), paired[-1])
        )
        estimate = self.estimate.take(rows[self.estimate.posed(rows) & ~_contains(self._frozen, rows)])
        reference = Trajectory(pairs.stamps, pairs.reference)
        found = leaps.find_leaps(StepErrors.of(pairs, True), reference, estimate, self.estimate.new_worlds)
        since = pairs.stamps[SETTINGS.leap_context_pairs if start else 0]
        settled = [leap for leap in self.leaps if leap.stamp <= since]
        self.leaps = settled + [leap for leap in found if leap.stamp > since]

    def first(self, count: int) -> Pairs:
        """The first `count` pairs, or a sample of them."""
        return self._pairs(self._rows(stratified_sample(min(count, len(self)), SETTINGS.max_sampled_pairs)))

    def sample(self) -> Pairs:
        """All pairs, or a sample from the whole of a long run."""
        return self.first(len(self))

    def latest(self) -> int:
        """The stamp of the latest pair."""
        return int(self.estimate.stamps[self._paired[-1]])

    def spans(self, limit: int) -> tuple[Pairs, Pairs]:
        """The starts and ends of up to `limit` relative errors: a second apart, or else adjacent."""
        stamps, step = self.estimate.stamps, self.estimate.step()
        indices = stratified_sample(len(self) - 1, limit)
        starts, ends = self._rows(indices), self._rows(indices + 1)
        if step <= SECOND < self.latest() - stamps[self._paired[0]]:
            ends = nearest_indices(stamps, stamps[starts] + SECOND)
            kept = np.abs(stamps[ends] - stamps[starts] - SECOND) <= step / 2
            kept &= _contains(self._paired, ends)
            starts, ends = starts[kept], ends[kept]
        return self._pairs(starts), self._pairs(ends)

    def coverage(self) -> float:
        """The percentage of the reference's poses at which the estimate was tracking."""
        rows = stratified_sample(len(self.reference), SETTINGS.max_sampled_pairs)
        wanted, stamps = self.reference.stamps[rows[self.reference.posed(rows)]], self.estimate.stamps
        closest, after = nearest_indices(stamps, wanted), np.searchsorted(stamps, wanted)
        step = self.estimate.step() or self.reference.step()
        gaps = stamps[after.clip(0, len(stamps) - 1)] - stamps[(after - 1).clip(0)]
        near = (np.abs(stamps[closest] - wanted) <= step / 2) | ((gaps > 0) & (gaps <= GAP_STEPS * step))
        tracked = near & self.estimate.posed(closest) & ~_contains(self._frozen, closest)
        return 100 * float(tracked.sum()) / max(len(tracked), 1)

    def _first_row_to_pair(self) -> int:
        """A second before the first row that is new, or that a late message affects."""
        stamps = self.estimate.stamps
        if not self._done:
            self._late = [len(self.reference.late), len(self.estimate.late)]
            return 0
        late = self.reference.late[self._late[0] :] + self.estimate.late[self._late[1] :]
        self._late = [len(self.reference.late), len(self.estimate.late)]
        newest = min([int(stamps[min(self._done, len(stamps)) - 1]), *late])
        end, start = np.searchsorted(stamps, [newest, newest - SECOND]).tolist()
        return int(max(min(start, end - 4), end - SETTINGS.max_revisited_rows, 0))

    def _bracketing(self, wanted: Ints) -> tuple[Trajectory, Bools]:
        """The reference's poses on either side of each stamp, and which stamps can be paired."""
        after = np.searchsorted(self.reference.stamps, wanted)
        rows = np.unique(np.append(after - 1, after).clip(0, len(self.reference) - 1))
        rows = rows[self.reference.posed(rows)]
        near = self.reference.take(rows)
        joined = (np.diff(rows) == 1) & (np.diff(near.stamps) <= GAP_STEPS * self.reference.step())
        return near, match_stamps(near.stamps, joined, wanted)[0]

    def _rows(self, indices: Ints) -> Ints:
        return np.frombuffer(self._paired, np.int64)[indices]

    def _pairs(self, rows: Ints) -> Pairs:
        pairs = self._raw_pairs(rows)
        if not self._join:
            return pairs
        return replace(pairs, estimate=leaps.join_resets(pairs.stamps, pairs.estimate, self.leaps))

    def _raw_pairs(self, rows: Ints) -> Pairs:
        estimate = self.estimate.take(rows)
        near = self._bracketing(estimate.stamps)[0]
        if not len(near):
            return Pairs(estimate.stamps[:0], near.world_from_body, near.world_from_body)
        return Pairs(estimate.stamps, interpolate(near, estimate.stamps), estimate.world_from_body)


def _contains(ordered: "array[int]", rows: Ints) -> Bools:
    """Which of `rows` are in a sorted array."""
    if not ordered:
        return np.zeros(len(rows), bool)
    known = np.frombuffer(ordered, np.int64)
    return np.asarray(known[np.searchsorted(known, rows).clip(0, len(known) - 1)] == rows)


@dataclass(frozen=True, eq=False)
class ProvisionalScore:
    """A running score, whose `figures` are named as in `p365 eval --json`.

    `waiting` says why there are no errors yet. `path` holds aligned poses of the reference's body, in its
    world.
    """

    waiting: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    path: Pairs | None = None


def provisional_score(
    pairing: IncrementalPairing,
    frames: BodyFrames,
    scene: FlowScene | None,
    alignment: str,
    align_first: int | None = None,
) -> ProvisionalScore:
    """Align and score a sample of the pairs."""
    figures = {"pairs": len(pairing), "coverage": pairing.coverage()}
    if len(pairing) < _MIN_PAIRS:
        return ProvisionalScore(f"waiting for poses to pair up: {len(pairing)} so far", figures)
    body, camera = frames.reference_from_body, frames.body_from_camera
    pairs = pairing.sample()
    pairs = replace(pairs, reference=pairs.reference @ body)
    first = pairing.first(align_first) if align_first else None
    fitted = replace(first, reference=first.reference @ body) if first else pairs
    try:
        fit = align(fitted, alignment, separate=True)
    except UnsolvableError as error:
        return ProvisionalScore(str(error).partition(". Score")[0], figures)
    aligned = fit.apply(pairs.estimate)
    errors = between(aligned, pairs.reference)
    distances = np.linalg.norm(errors[:, :3, 3], axis=1)
    figures |= {
        "scale": fit.scale,
        "ate_rmse": float(np.sqrt(np.mean(distances**2))),
        "ate_mean": float(distances.mean()),
        "rotation_mean_deg": float(np.degrees(poses.angle(errors).mean())),
        "rpe_rmse": _rpe_rmse(pairing, body, fit.scale),
    }
    if scene is not None:
        iof, auc = _sampled_flow(scene.model, poses.invert(camera) @ errors @ camera)
        figures |= {"iof": iof, "flow_auc": auc, "composite": composite_score(auc, figures["coverage"])}
    path = replace(pairs, estimate=aligned).subsampled(SETTINGS.max_path_poses)
    return ProvisionalScore("", figures, path.of_frame(poses.invert(body)))


def _rpe_rmse(pairing: IncrementalPairing, reference_from_body: Floats, scale: float) -> float:
    starts, ends = pairing.spans(SETTINGS.max_sampled_spans)
    if not len(starts):
        return np.nan
    true = between(starts.reference @ reference_from_body, ends.reference @ reference_from_body)
    errors = scale * between(starts.estimate, ends.estimate)[:, :3, 3] - true[:, :3, 3]
    return float(np.sqrt((errors**2).sum(1).mean()))


def _sampled_flow(model: FlowModel, estimate_from_reference: Floats) -> tuple[float, float]:
    """The IOF and the Flow AUC of pose errors (n, 4, 4). Many poses share the grid's pixels among them."""
    parts = min(-(-len(estimate_from_reference) // SETTINGS.max_full_grid_poses), model.rays.shape[1])
    total, capped, count = 0.0, 0.0, 0
    for index in range(parts):
        part = replace(model, rays=np.ascontiguousarray(model.rays[:, index::parts]))
        flows = part.flows(estimate_from_reference[index::parts])
        total, count = total + float(flows.sum()), count + flows.size
        capped += float(np.minimum(flows, MAX_FLOW_PX, out=flows).sum())
    return total / count, MAX_FLOW_PX - capped / count
