"""What the GT node does with its frames: it tracks and poses each, and records it in the run of its clock."""

import threading
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from p365_capture.recordings.stream import Frame
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.rig import Rig
from p365_gt.frontend.journal import JournalEnd
from p365_gt.frontend.tracker import Tracker
from p365_gt.motion.imu_loading import described_imu
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.live.imu import ImuBridge, ImuLog
from p365_gt.pipeline.live.mapper import LiveMapper, LivePose
from p365_gt.pipeline.live.run import EarlierRun, Run, unused_output
from p365_gt.pipeline.live.settings import LIVE
from p365_gt.pipeline.offline import GroundTruth, Job
from p365_gt.pipeline.options import GroundTruthOptions

Task = Callable[[], None]

_IDLE_SECONDS = 0.25


class LiveJob:
    """The node's options with their files read and checked, which can be done before the first image.

    `whole_rig` is the calibration with all its cameras, whether they film or not.
    """

    def __init__(
        self, options: GroundTruthOptions, localise_only: bool = False, whole_rig: Rig | None = None
    ) -> None:
        if localise_only and options.saved_map is None:
            fix = "Give one with the parameter map."
            raise InputError.at("localise_only", "there is no map to localise in", fix)
        self.options, self.localise_only, self.whole_rig = options, localise_only, whole_rig
        # There is no IMU file yet, so the session applies the IMU's options itself.
        self.offline = Job.prepare(replace(options, imu_calibration=None, imu_offset=None))


class Session:
    """Poses frames as they come, in one world, and records them in `runs`.

    Given the `first_stamp`, it keeps the world of a node that ended just before, and if that one was killed
    it continues its run too.
    """

    def __init__(
        self, job: LiveJob, rig: Rig, imu_log: ImuLog | None = None, first_stamp: int | None = None
    ) -> None:
        options, saved = job.options, job.offline.constraints.saved_map
        self.job, self.rig, self.boards = job, rig, job.offline.boards
        self._output = Path(options.output or Path(options.recording).with_suffix(""))
        self._tracker = Tracker(rig, self.boards)
        self._only_boards = [board.number for board in saved.boards] if saved and job.localise_only else None

        self._imu_log = imu_log or ImuLog()
        self._imu = described_imu(rig, options.imu_calibration, options.imu_offset)
        max_gap = job.offline.motion.longest_gap(by_imu=True)
        self._bridge = ImuBridge(self._imu_log, self._imu, max_gap, options.max_sigma)

        earlier = (
            None if first_stamp is None else EarlierRun.find(self._output, rig, self.boards, first_stamp)
        )
        known = saved or (earlier.board_map if earlier else None)
        self.mapper = LiveMapper(rig, self.boards, known, not job.localise_only, options.max_sigma)
        self.runs = [self._first_run(earlier)]

        self._behind: list[tuple[Frame, Sightings, DetectionStats]] = []  # perhaps the start of a new clock
        self._fingerprints: set[int] = set()
        self._reported: Counter[str] = Counter()
        self._next_output: Path | None = None
        self._sync_due, self._saved_version = 0.0, -1

    @property
    def run(self) -> Run:
        """The current run."""
        return self.runs[-1]

    def process(self, frame: Frame) -> tuple[Sightings, LivePose]:
        """Track, record and pose one frame."""
        before = astuple(self._tracker.stats)
        sightings = self._tracker.track(frame)
        if self._only_boards is not None:
            sightings = sightings[np.isin(sightings.boards, self._only_boards)]
        stats = DetectionStats(*(a - b for a, b in zip(astuple(self._tracker.stats), before, strict=True)))
        self._record(frame, sightings, stats)
        self._imu_log.store(self.run.imu_file)
        pose = self._bridge.follow(frame.stamp, self.mapper.update(frame.stamp, sightings))
        # No pose may leave in a world that a restart would not find.
        self.sync(now=self._saved_version < 0 and bool(self.mapper.boards))
        return sightings, pose

    def sync(self, now: bool = False) -> None:
        """If it is due, or `now`, flush the run and the live map to the disk."""
        if now or time.monotonic() >= self._sync_due:
            self._sync_due = time.monotonic() + LIVE.sync_period_s
            self._imu_log.store(self.run.imu_file)
            self.run.sync()
            if self.mapper.boards and self._saved_version != self.mapper.version:
                self.run.save_map(self.mapper.board_map())
                self._saved_version = self.mapper.version

    def count_lost(self, **totals: int) -> None:
        """Charge the current run with what these totals of `Run.lost` have gained since the last call."""
        self.run.lost += Counter(totals) - self._reported
        self._reported = Counter(totals)

    def end_run(self) -> Path:
        """Make the next frame begin a new run, and return that run's output."""
        self._next_output = self._next_output or unused_output(self._output)
        return self._next_output

    def solve(self, run: Run) -> GroundTruth:
        """Write a run's result folder for its frames so far. More may follow."""
        self.sync(now=True)
        return run.solve(self._imu)

    def close(self) -> None:
        """End every run in good order."""
        self.sync(now=True)
        for run in self.runs:
            run.close()

    def _open_run(self, output: Path, end: JournalEnd | None = None) -> Run:
        run = Run(self.job.offline, output, self.rig, end)
        if others := self.rig.others_in(self.job.whole_rig or self.rig):
            run.save_whole_rig(replace(self.rig, cameras=self.rig.cameras + others))
        return run

    def _first_run(self, earlier: EarlierRun | None) -> Run:
        if earlier and earlier.was_killed:
            run = self._open_run(earlier.output, earlier.end)
        else:
            run = self._open_run(self._output)
        if earlier:
            kept = f"world and its {run.frames} frames" if earlier.was_killed else "world"
            with recorded() as run.notices:
                message = f"The node follows one that ended just before, and keeps its {kept}."
                warn("live_run_resumed", f"{message} If boards were moved, restart with resume:=false.")
        return run

    def _record(self, frame: Frame, sightings: Sightings, stats: DetectionStats) -> None:
        """Add a frame to its run. Frames that stay behind the current one begin a new run."""
        fingerprint = _fingerprint(frame)
        is_repeat = fingerprint in self._fingerprints  # as in a looping bag
        self._fingerprints.add(fingerprint)
        if self._next_output:
            if not self.run.accepts(frame.stamp):
                self._imu_log.follow_new_clock()
            self._begin_run()
        if self.run.accepts(frame.stamp):
            self._behind.clear()
            self.run.add(frame, sightings, stats)
            return
        if not self.run.lost["out_of_order"]:
            message = (
                "The stamps went back. Late or repeated frames are posed live, and left out of the result."
            )
            warn("frames_out_of_order", message)
        self.run.lost["out_of_order"] += 1
        if is_repeat or (self._behind and frame.stamp <= self._behind[-1][0].stamp):
            self._behind.clear()
        if not is_repeat:
            self._behind.append((frame, sightings, stats))
            span = (frame.stamp - self._behind[0][0].stamp) / SECOND
            if len(self._behind) >= LIVE.jump_frames or span >= LIVE.jump_span_s:
                self._follow_new_clock()

    def _follow_new_clock(self) -> None:
        old, behind = self.run, list(self._behind)
        old.lost["out_of_order"] -= len(behind)
        self._imu_log.follow_new_clock()
        self._begin_run()
        with recorded() as notices:
            message = f"The camera's clock jumped back. The frames before are in {old.output}"
            warn("live_clock_jumped", f"{message}, and those after in {self.run.output}.")
        old.notices += notices
        self.run.notices += notices
        for each in behind:
            self.run.add(*each)

    def _begin_run(self) -> None:
        self.run.sync()
        self.runs.append(self._open_run(self.end_run()))
        self._next_output, self._saved_version, self._behind = None, -1, []


def _fingerprint(frame: Frame) -> int:
    """A hash of the stamp and of a sparse sample of the pixels."""
    return hash((frame.stamp, *(zlib.crc32(image[::16, ::16].tobytes()) for image in frame.images.values())))


class Worker:
    """Runs tasks in order on a thread of its own, so that receiving messages never waits for them.

    With `depth` tasks queued, a new frame is dropped or, if `lossless`, its sender waits. Dropping the oldest
    would leave only frames far apart, each needing a full search, and so never catch up. `idle` runs when
    there is nothing to do, and `failed` gets any error, after which no task runs.
    """

    def __init__(
        self, depth: int, lossless: bool, idle: Task, failed: Callable[[BaseException], None]
    ) -> None:
        self.dropped = 0
        self._depth, self._lossless, self._idle, self._failed = depth, lossless, idle, failed
        self._tasks: deque[Task] = deque()
        self._changed, self._closing = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name="frames", daemon=True)
        self._thread.start()

    def add_frame(self, task: Task) -> None:
        """Queue a task that may be dropped."""
        with self._changed:
            if self._lossless:
                self._changed.wait_for(lambda: self._closing or len(self._tasks) < self._depth)
            elif len(self._tasks) >= self._depth:
                self.dropped += 1
                return
            self._tasks.append(task)
            self._changed.notify_all()

    def add(self, task: Task) -> None:
        """Queue a task that is never dropped."""
        with self._changed:
            self._tasks.append(task)
            self._changed.notify_all()

    def close(self) -> None:
        """Finish the queued tasks, and stop."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        try:
            while (task := self._next()) is not None:
                task()
        except Exception as error:
            with self._changed:
                self._closing = True
                self._changed.notify_all()
            self._failed(error)

    def _next(self) -> Task | None:
        with self._changed:
            self._changed.wait_for(lambda: self._tasks or self._closing, _IDLE_SECONDS)
            self._changed.notify_all()
            if self._tasks:
                return self._tasks.popleft()
            return None if self._closing else self._idle
