"""One run of the GT node: track, record and pose each frame, then solve the whole as `p365 gt` would."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from p365_capture.recordings.imu import read_imu
from p365_capture.recordings.stream import Frame
from p365_core.formats.boards import write_boards
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import recorded, warn
from p365_core.sensors.rig import Rig
from p365_gt.frontend.journal import FILE_NAME, Journal, read_journal
from p365_gt.frontend.tracker import SnapshotSampler, Tracker
from p365_gt.motion.imu_loading import ImuRecording, described_imu
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.live.imu import FILE_NAME as IMU_FILE
from p365_gt.pipeline.live.imu import ImuBridge, ImuLog
from p365_gt.pipeline.live.mapper import LiveMapper, LivePose
from p365_gt.pipeline.offline import GroundTruth, Job
from p365_gt.pipeline.options import GroundTruthOptions

Task = Callable[[], None]

_IDLE_SECONDS = 0.25


def live_folder(output: Path) -> Path:
    """The folder beside a result in which the node records. It is the `recording` of the node's options."""
    return Path(f"{output.resolve()}.live")


class LiveJob:
    """The node's options with their files read and checked, which can be done before the first image."""

    def __init__(self, options: GroundTruthOptions, localise_only: bool = False) -> None:
        if localise_only and options.saved_map is None:
            fix = "Give one with the parameter map."
            raise InputError.at("localise_only", "there is no map to localise in", fix)
        self.options, self.localise_only = options, localise_only
        # There is no IMU file yet, so the session applies the IMU's options itself.
        self.offline = Job.prepare(replace(options, imu_calibration=None, imu_offset=None))


class Session:
    """Poses frames as they come, and records them in `folder`. An earlier run's folder is set aside."""

    def __init__(self, job: LiveJob, rig: Rig, imu_log: ImuLog | None = None) -> None:
        options, saved = job.options, job.offline.constraints.saved_map
        self.job, self.rig, self.boards, self.folder = job, rig, job.offline.boards, Path(options.recording)
        self.mapper = LiveMapper(rig, self.boards, saved, not job.localise_only, options.max_sigma)
        self._tracker, self._snapshots = Tracker(rig, self.boards), SnapshotSampler()
        self._only_boards = [board.number for board in saved.boards] if saved and job.localise_only else None

        self._imu_log = imu_log or ImuLog()
        self._imu = described_imu(rig, options.imu_calibration, options.imu_offset)
        max_gap = job.offline.motion.longest_gap(by_imu=True)
        self._bridge = ImuBridge(self._imu_log, self._imu, max_gap, options.max_sigma)

        self._last_stamps = [-np.inf, -np.inf]  # of the last two frames that will be in the result
        self._kept, self._out_of_order = 0, 0
        try:
            _make_fresh_folder(self.folder)
            write_boards(self.folder / "boards.yaml", self.boards)
            self.journal = Journal(self.folder / FILE_NAME, rig)
        except OSError as error:
            cause = f"nothing can be written beside it ({error.strerror})"
            raise InputError.at(options.output or self.folder, cause, "Choose another output.") from error

    def process(self, frame: Frame) -> tuple[Sightings, LivePose]:
        """Track, record and pose one frame."""
        sightings = self._tracker.track(frame)
        if self._only_boards is not None:
            sightings = sightings[np.isin(sightings.boards, self._only_boards)]
        self._record(frame, sightings)
        self._imu_log.store(self.folder / IMU_FILE)
        return sightings, self._bridge.follow(frame.stamp, self.mapper.update(frame.stamp, sightings))

    def _record(self, frame: Frame, sightings: Sightings) -> None:
        """Add a frame to the journal, unless it is out of order."""
        before_last, last = self._last_stamps
        if frame.stamp <= last:
            if not self._out_of_order:
                message = (
                    "The stamps went back. Frames out of order are posed live, and left out of the result."
                )
                warn("frames_out_of_order", message)
            self._out_of_order += 1
            if frame.stamp <= before_last or frame.stamp == last:
                return
            # It was the last frame that jumped ahead, and reading the journal will drop that one.
            self._kept, last = self._kept - 1, before_last
        self._snapshots.offer(frame, replace(sightings, frames=np.full(len(sightings), self._kept)))
        self.journal.add(frame.stamp, sightings, self._tracker.stats)
        self._kept, self._last_stamps = self._kept + 1, [last, frame.stamp]

    def finish(self, dropped: int = 0) -> GroundTruth:
        """Write the result folder for the frames so far, of which `dropped` were lost. More may follow."""
        job, imu_file = self.job.offline, self.folder / IMU_FILE
        with recorded() as notices:
            if self._out_of_order:
                message = f"{self._out_of_order} frames came out of order, and are not in the result."
                warn("frames_out_of_order", message)
            if dropped:
                message = f"{dropped} frames were dropped because the node was behind."
                warn("frames_dropped_live", f"{message} Replay a bag to lose none.")
            sequence = replace(read_journal(self.journal.path), snapshots=self._snapshots.chosen())
            self._imu_log.store(imu_file)
            if self._imu_log.count:
                try:
                    motion = replace(job.motion, inertial=ImuRecording(read_imu(imu_file), self._imu))
                    with_imu = replace(job, options=replace(job.options, imu=imu_file), motion=motion)
                    return replace(with_imu, notices=notices + job.notices).run(sequence)
                except P365Error as error:  # a topic that nobody asked for must not cost the result
                    warn("imu_not_used", f"The IMU is not used. {error}")
        return replace(job, notices=notices + job.notices).run(sequence)


def _make_fresh_folder(folder: Path) -> None:
    if folder.exists():
        aside = next(path for n in count(1) if not (path := Path(f"{folder}.{n}")).exists())
        folder.rename(aside)
        warn("live_folder_renamed", f"What an earlier run recorded in {folder} is now in {aside}.")
    folder.mkdir(parents=True)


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
