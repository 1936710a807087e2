"""Buffering the poses of a live reference and estimate.

`PoseBuffer` keeps one side in the order of its stamps, however the messages arrive. `ResetDetector` notices
an estimate that starts again from its origin. `RunSplitter` starts a new run whenever the stamps jump back,
as they do when a bag loops.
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

    # A reset is a jump of at least this length, and this many times what the recent speed would give.
    min_reset_jump_m: float = 0.05
    min_reset_jump_ratio: int = 5
    # It ends within this share of the former distance from the origin, and this angle of the identity.
    max_reset_distance_share: float = 0.2
    max_reset_angle_rad: float = math.radians(20)
    # A pose this close to the origin was put there, whatever its angle: gravity may tilt a new origin.
    max_origin_distance_m: float = 0.02
    # The recent speed is the peak speed, decaying by this factor with each pose.
    speed_decay: float = 0.9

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
        return assemble_track(rows, "topic", source)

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


class ResetDetector:
    """Finds the `stamps` at which an estimate suddenly returns to its origin, or names another world.

    With `join`, what follows a reset continues from the last pose before it.
    """

    def __init__(self, join: bool) -> None:
        self.stamps: list[int] = []
        self._join = join
        self._last: PoseSample | None = None
        self._speed = 0.0  # metres per nanosecond
        self._step = 0  # nanoseconds between the last two poses
        self._first_from_current: Floats | None = None

    def check(self, row: PoseSample) -> PoseSample:
        """Look at the next row, and return it as it is to be scored."""
        if not 0 < math.hypot(*row.values[3:]) < math.inf or not all(map(math.isfinite, row.values)):
            return row
        last = self._last
        if last and not any(row.values[:6]) and any(last.values[:6]):
            # Some systems send the identity while lost. Only the next pose tells whether this is a reset.
            return PoseSample(row.stamp, LOST) if self._join else row
        if last is None or row.stamp > last.stamp:
            self._last = row
        if last and row.stamp > last.stamp:
            self._detect(last, row)
        if self._first_from_current is None:
            return row
        joined = self._first_from_current @ poses.from_values(row.values)
        return PoseSample(row.stamp, poses.to_values(joined).tolist())

    def _detect(self, last: PoseSample, row: PoseSample) -> None:
        """Record a reset if `row` is near the identity, after a jump too large for the recent peak speed.

        With `join`, later poses then continue from `last`. Any other step updates that speed.
        """
        before, now, time = last.values[:3], row.values[:3], row.stamp - last.stamp
        jump = math.dist(before, now)
        at_origin = math.hypot(*now) < SETTINGS.max_reset_distance_share * math.hypot(*before)
        level = abs(row.values[6]) > math.cos(SETTINGS.max_reset_angle_rad / 2)
        at_origin &= level or math.hypot(*now) < SETTINGS.max_origin_distance_m
        # After a silence any jump is possible, but hardly one that ends within a step of the origin.
        reach = SETTINGS.max_origin_distance_m + self._speed * self._step
        allowed = self._speed * (min(time, self._step) if math.hypot(*now) < reach else time)
        sudden = jump > max(SETTINGS.min_reset_jump_m, SETTINGS.min_reset_jump_ratio * allowed)
        renamed = bool(last.world and row.world and last.world != row.world)
        if not renamed and not (at_origin and sudden and self._speed):
            self._speed, self._step = max(jump / time, SETTINGS.speed_decay * self._speed), time
            return
        self.stamps.append(row.stamp)
        if self._join:
            earlier = np.eye(4) if self._first_from_current is None else self._first_from_current
            start = np.eye(4) if at_origin and level else poses.from_values(row.values)
            self._first_from_current = earlier @ poses.from_values(last.values) @ poses.invert(start)


@dataclass(eq=False)
class Run:
    """One pass of the estimate, between restarts of its clock.

    The two sides restart at different moments, so `reference_counts` counts the estimate's rows by the pass
    of the reference during which they came.
    """

    number: int
    resets: ResetDetector
    reference_counts: Counter[PoseBuffer]
    estimate: PoseBuffer = field(default_factory=PoseBuffer)

    @property
    def reference(self) -> PoseBuffer:
        """The pass of the reference that most of this run coincided with."""
        return max(reversed(self.reference_counts), key=self.reference_counts.__getitem__)


class RunSplitter:
    """Splits both sides into runs. It keeps the `current` run, and the last one that was whole."""

    def __init__(self, join_resets: bool = False) -> None:
        self._join, self._reference = join_resets, PoseBuffer()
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

    def flush(self) -> None:
        """Add any row that is still held back. At the end, it can only have been late."""
        for row in self._held.pop("reference", []):
            self._reference.add(row)
        for row in self._held.pop("estimate", []):
            self._add(row)

    def _new_run(self, number: int) -> Run:
        return Run(number, ResetDetector(self._join), Counter({self._reference: 0}))

    def _add(self, row: PoseSample) -> None:
        self.current.estimate.add(self.current.resets.check(row))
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
