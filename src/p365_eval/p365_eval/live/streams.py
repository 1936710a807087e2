"""Buffering the poses of a live reference and estimate.

`PoseBuffer` keeps one side in the order of its stamps, however the messages arrive. `RunSplitter` starts a
new run whenever the stamps jump back, as they do when a bag loops.
"""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.formats.trajectories.track import MAX_VALUE, POSE_CHECKS, Track, assemble_track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step
from p365_core.runtime.warnings import warn
from p365_eval.inputs.depth_sample import stratified_sample

PoseValues = Sequence[float]  # x y z qx qy qz qw
LOST = (math.nan,) * 7


@dataclass(frozen=True)
class LiveSettings:
    """Thresholds and limits of live scoring."""

    # A first stamp of 0 is kept only if the next is below this. A recording may start at 0, but simulated
    # time also stands there until its first tick.
    max_stamp_after_zero_ns: int = 10 * SECOND
    # The clock has restarted if a stamp lies further back than both of these, or if it returns to the start
    # of a buffer that has the third number of poses.
    max_delay_ns: int = SECOND
    max_delay_poses: int = 4
    min_poses_for_restart: int = 10
    # Fewer old stamps in a row than this were merely sent again.
    min_old_poses: int = 10
    # A run with fewer poses than this share of the last whole run was cut short, and is not the one scored.
    min_whole_run_share: float = 0.9

    # A pose from tf waits this long for its other links, which are kept for the second time.
    max_tf_wait_ns: int = 10 * SECOND
    tf_history_ns: int = 20 * SECOND
    max_pending_tf_poses: int = 10_000  # in case the stamps stand still

    # These keep the cost of an update from growing with the run. Figures come from samples of this size.
    max_sampled_pairs: int = 4000
    max_sampled_steps: int = 500
    max_sampled_spans: int = 1000
    max_path_poses: int = 300
    # With more poses than this, each gets only a part of the flow's grid of pixels.
    max_full_grid_poses: int = 500
    # A larger backlog takes several updates.
    max_rows_per_update: int = 20_000
    # The last second is paired again, up to this many rows, because a freeze shows only after a while.
    max_revisited_rows: int = 1000
    # Leaps are looked for in the new pairs and this many before. The first few are only context.
    leap_window_pairs: int = 500
    leap_context_pairs: int = 50


SETTINGS = LiveSettings()


@dataclass(frozen=True)
class PoseSample:
    """One pose as it arrived, with its stamp in nanoseconds and perhaps ROS's covariance (36,).

    `world` is the frame that its message named, if any.
    """

    stamp: int
    values: PoseValues
    covariance: Floats | None = None
    world: str = ""


class PoseBuffer:
    """One side's poses in one run of the clock, sorted by stamp.

    A lost row holds NaN. `left_out` counts the rejected rows by reason.
    """

    def __init__(self) -> None:
        self._stamps, self._values, self._covariances = array("q"), array("d"), array("d")
        self.left_out: Counter[str] = Counter()
        self.changes = 0  # counts the calls of `add`
        self.late: list[int] = []  # the stamps that came out of order
        self.new_worlds: list[int] = []  # the stamps at which the rows began to name another world frame
        self._world = ""

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def last(self) -> int:
        """The latest stamp."""
        return self._stamps[-1]

    @property
    def stamps(self) -> Ints:
        """The stamps (n,). This is a view, which must be released before the next row is added."""
        return np.frombuffer(self._stamps, np.int64)

    @property
    def counts_frames(self) -> bool:
        """Whether the stamps are whole seconds from about 0."""
        return not len(self) or (not (self.stamps % SECOND).any() and self.last < 10**8 * SECOND)

    def is_restart(self, stamp: int) -> bool:
        """Whether a stamp lies too far back for a message that was merely overtaken."""
        if len(self) < 2 or stamp >= self.last:
            return False
        if len(self) >= SETTINGS.min_poses_for_restart and stamp <= self._stamps[1]:
            return True
        recent = self._stamps[-min(len(self), SETTINGS.max_delay_poses)]
        return stamp < min(self.last - SETTINGS.max_delay_ns, recent)

    def add(self, row: PoseSample) -> None:
        """Insert a row at its stamp, unless that is zero or taken."""
        self.changes += 1
        if len(self) == 1 and not self.last and not 0 < row.stamp < SETTINGS.max_stamp_after_zero_ns:
            del self._stamps[:], self._values[:], self._covariances[:]
            self.left_out["a zero stamp"] += 1
        if not row.stamp and (len(self) or self.left_out["a zero stamp"]):
            self.left_out["a zero stamp"] += 1
            return
        values, index = self._checked(row.values), bisect_left(self._stamps, row.stamp)
        if index < len(self):
            if self._stamps[index] == row.stamp:
                self.left_out["a repeated stamp"] += 1
                if math.isnan(self._values[7 * index]):  # as in a file, the first valid pose counts
                    self._values[7 * index : 7 * index + 7] = array("d", values)
                    self.late.append(row.stamp)
                return
            self.late.append(row.stamp)
        elif row.world and values is not LOST:
            self.new_worlds += [row.stamp] if self._world not in ("", row.world) else []
            self._world = row.world
        if row.covariance is not None and len(self._covariances) == 36 * len(self):
            self._covariances[36 * index : 36 * index] = array("d", row.covariance.tobytes())
        self._stamps.insert(index, row.stamp)
        self._values[7 * index : 7 * index] = array("d", values)

    def posed(self, rows: Ints) -> Bools:
        """Which of the rows at these indices hold a pose."""
        return np.asarray(np.isfinite(np.frombuffer(self._values)[7 * rows]))

    def take(self, rows: Ints) -> Trajectory:
        """The rows at these indices."""
        values = np.frombuffer(self._values).reshape(-1, 7)[rows]
        return Trajectory(self.stamps[rows], poses.from_values(values))

    def step(self) -> float:
        """The median step between stamps in nanoseconds, from a sample of them."""
        rows = stratified_sample(max(len(self) - 1, 0), SETTINGS.max_sampled_steps)
        return median_step(np.append(0, np.cumsum(self.stamps[rows + 1] - self.stamps[rows])))

    def track(self, source: str) -> Track:
        """All rows as a track for offline scoring, which `source` names in messages."""
        rows = self.take(np.arange(len(self)))
        if len(self._covariances) == 36 * len(self) and np.frombuffer(self._covariances).any():
            rows = replace(rows, covariances=np.array(self._covariances).reshape(-1, 6, 6))
        return replace(assemble_track(rows, "topic", source), new_worlds=tuple(self.new_worlds))

    def _checked(self, values: PoseValues) -> PoseValues:
        """The values if they are a valid pose by the rules for files, and otherwise `LOST`."""
        length = math.hypot(*values[3:])
        if not (
            POSE_CHECKS.min_quaternion_length < length < MAX_VALUE and math.hypot(*values[:3]) < MAX_VALUE
        ):
            return LOST
        if abs(length - 1) > POSE_CHECKS.max_rotation_error:
            self.left_out["a quaternion that is not of length 1"] += 1
            return LOST
        return values


@dataclass(eq=False)
class Run:
    """One pass of the estimate, between restarts of its clock.

    The two sides restart at different moments, so `reference_counts` counts the estimate's rows by the pass
    of the reference during which they came.
    """

    number: int
    reference_counts: Counter[PoseBuffer]
    estimate: PoseBuffer = field(default_factory=PoseBuffer)

    @property
    def reference(self) -> PoseBuffer:
        """The pass of the reference that most of this run coincided with."""
        return max(reversed(self.reference_counts), key=self.reference_counts.__getitem__)

    @property
    def left_out(self) -> list[str]:
        """The poses that were left out, in words."""
        return [
            f"poses of the {role} with {why} are left out: {count}"
            for stream, role in ((self.reference, "reference"), (self.estimate, "estimate"))
            for why, count in stream.left_out.items()
        ]

    def tracks(self, sources: tuple[str, str]) -> tuple[Track, Track]:
        """The reference and the estimate for offline scoring, which `sources` name in messages."""
        # As in a file, whole numbers from about 0 count frames.
        timed = not (self.reference.counts_frames and self.estimate.counts_frames)
        reference, estimate = self.reference.track(sources[0]), self.estimate.track(sources[1])
        return replace(reference, timed=timed), replace(estimate, timed=timed)


class RunSplitter:
    """Splits both sides into runs. It keeps the `current` run, and the last one that was whole."""

    def __init__(self) -> None:
        self._reference = PoseBuffer()
        self.current = self._whole = self._new_run(1)
        self._held: dict[str, list[PoseSample]] = {}

    @property
    def scored(self) -> Run:
        """The run for the final score: the current one, unless that was cut short."""
        short = len(self.current.estimate) < SETTINGS.min_whole_run_share * len(self._whole.estimate)
        return self._whole if short else self.current

    def add_reference(self, row: PoseSample) -> None:
        restarted, rows = self._release("reference", self._reference, row)
        if restarted:
            self._reference = PoseBuffer()
        for each in rows:
            self._reference.add(each)

    def add_estimate(self, row: PoseSample) -> None:
        restarted, rows = self._release("estimate", self.current.estimate, row)
        if restarted:
            self._whole, self.current = self.scored, self._new_run(self.current.number + 1)
        for each in rows:
            self._add(each)

    def replace_reference(self, rows: Iterable[PoseSample]) -> None:
        """Replace the reference, for a source that sends its whole trajectory each time."""
        self._reference = PoseBuffer()
        self.current.reference_counts = Counter({self._reference: 0})
        for row in rows:
            self._reference.add(row)

    def replace_estimate(self, rows: Iterable[PoseSample]) -> None:
        """Replace the estimate, for a source that sends its whole trajectory each time."""
        self.current = self._whole = self._new_run(self.current.number)
        for row in rows:
            self._add(row)

    def finish(self) -> Run:
        """The run to score, with a warning for what it lacks. A row that is still held back was late."""
        for row in self._held.pop("reference", []):
            self._reference.add(row)
        for row in self._held.pop("estimate", []):
            self._add(row)
        run, last = self.scored, self.current.number
        if last > 1:
            warn("clock_restarted", f"The stamps jumped back, making {last} runs. This is run {run.number}.")
        warn_of_faults(run.left_out)
        return run

    def _new_run(self, number: int) -> Run:
        return Run(number, Counter({self._reference: 0}))

    def _add(self, row: PoseSample) -> None:
        self.current.estimate.add(row)
        self.current.reference_counts[self._reference] += 1

    def _release(self, side: str, stream: PoseBuffer, row: PoseSample) -> tuple[bool, list[PoseSample]]:
        """Whether the clock has restarted, and the rows to add.

        A few old stamps may be outliers, so they are held back until more show that time went back.
        """
        held = self._held.pop(side, [])
        if not (stream.is_restart(row.stamp) or (held and held[-1].stamp < row.stamp < stream.last)):
            return False, [*held, row]
        if held and row.stamp <= held[-1].stamp:
            self._held[side] = [row]
            return False, held
        if len(held) + 1 >= SETTINGS.min_old_poses:
            return True, [*held, row]
        self._held[side] = [*held, row]
        return False, []


def warn_of_faults(faults: Iterable[str]) -> None:
    """Turn each phrase of a node's status into a warning."""
    for fault in faults:
        warn("live_input_fault", f"{fault[0].upper()}{fault[1:]}.")
