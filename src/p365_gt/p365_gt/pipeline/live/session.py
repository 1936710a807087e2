"""Runs the heavy work off the thread that receives, behind a bounded queue.

MERGED: One run of the GT node: track, record and pose each frame; then solve the whole as `p365 gt` would.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from p365_gt.pipeline.live.imu import Bridge, ImuLog
from p365_gt.pipeline.live.mapper import LiveMapper, LivePose
from p365_gt.pipeline.offline import GroundTruth, Job
from p365_gt.pipeline.options import GroundTruthOptions
from p365_gt.results.settings import DEFAULT_MAX_SIGMA

Task = Callable[[], None]

_IDLE_SECONDS = 0.25


class Worker:
    """Jobs run in order. Beyond `depth`, a new frame is dropped or, if `lossless`, the sender waits.

    Dropping the oldest would leave only frames far apart, each needing a full search, and so never catch up.
    `idle` runs when there is nothing to do, and `failed` gets an error, after which no job runs.
    """

    def __init__(
        self, depth: int, lossless: bool, idle: Task, failed: Callable[[BaseException], None]
    ) -> None:
        self.dropped = 0
        self._depth, self._lossless, self._idle, self._failed = depth, lossless, idle, failed
        self._jobs: deque[Task] = deque()
        self._changed, self._closing = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name="frames", daemon=True)
        self._thread.start()

    def add_frame(self, job: Task) -> None:
        with self._changed:
            if self._lossless:
                self._changed.wait_for(lambda: self._closing or len(self._jobs) < self._depth)
            elif len(self._jobs) >= self._depth:
                self.dropped += 1
                return
            self._jobs.append(job)
            self._changed.notify_all()

    def add(self, job: Task) -> None:
        """A job that is never dropped."""
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()

    def close(self) -> None:
        """Wait for the jobs so far."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        try:
            while (job := self._next()) is not None:
                job()
        except Exception as error:
            with self._changed:
                self._closing = True
                self._changed.notify_all()
            self._failed(error)

    def _next(self) -> Task | None:
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or self._closing, _IDLE_SECONDS)
            self._changed.notify_all()
            return self._jobs.popleft() if self._jobs else None if self._closing else self._idle


log = logging.getLogger(__name__)

_LIVE_ONLY = ("localise_only", "imu_calibration", "imu_offset")


@dataclass(frozen=True)
class LiveSettings:
    """The gt_node parameters that shape the result. Distances and the readout count only when finishing."""

    boards: Path
    output: Path
    saved_map: Path | None = None
    localise_only: bool = False
    distances: Path | None = None
    max_sigma: float = DEFAULT_MAX_SIGMA
    max_gap: float | None = None
    readout: float | None = None
    imu_calibration: Path | None = None
    imu_offset: float | None = None


@dataclass(frozen=True, eq=False)
class Step:
    sightings: Sightings
    pose: LivePose


class Site:
    """The settings with their files read and checked, which can be done before the first image."""

    def __init__(self, settings: LiveSettings) -> None:
        if settings.localise_only and settings.saved_map is None:
            raise InputError.at(
                "localise_only", "there is no map to localise in", "Give one with the parameter map."
            )
        options = {name: value for name, value in vars(settings).items() if name not in _LIVE_ONLY}
        self.job = Job.prepare(GroundTruthOptions(f"{settings.output.resolve()}.live", **options))
        self.settings, self.boards, self.constraints = settings, self.job.boards, self.job.constraints


class Session:
    """`folder`, beside the output, holds what is recorded live. An earlier run's is set aside."""

    def __init__(self, site: Site, rig: Rig, imu_log: ImuLog | None = None) -> None:
        self.site, self.rig, settings, saved = site, rig, site.settings, site.constraints.saved_map
        self.mapper = LiveMapper(rig, site.boards, saved, not settings.localise_only, settings.max_sigma)
        self._imu_log, self._imu = (
            imu_log or ImuLog(),
            described_imu(rig, settings.imu_calibration, settings.imu_offset),
        )
        self._bridge = Bridge(
            self._imu_log, self._imu, site.job.motion.longest_gap(by_imu=True), settings.max_sigma
        )
        self._tracker, self._snapshots = Tracker(rig, site.boards), SnapshotSampler()
        self._only = [board.number for board in saved.boards] if saved and settings.localise_only else None
        self._recent = [-np.inf, -np.inf]  # the last two stamps in the result
        self._kept, self._repeats = 0, 0
        try:
            self.folder = _fresh_folder(settings.output)
            write_boards(self.folder / "boards.yaml", site.boards)
            self.journal = Journal(self.folder / FILE_NAME, rig)
        except OSError as error:
            raise InputError.at(
                settings.output,
                f"nothing can be written beside it ({error.strerror})",
                "Choose another output.",
            ) from error

    def process(self, frame: Frame) -> Step:
        seen = self._tracker.track(frame)
        seen = seen if self._only is None else seen[np.isin(seen.boards, self._only)]
        if frame.stamp > self._recent[0] and frame.stamp != self._recent[1]:
            self._record(frame, seen)
        else:
            self._leave_out()
        self._imu_log.store(self.folder / IMU_FILE)
        return Step(seen, self._bridge.follow(frame.stamp, self.mapper.update(frame.stamp, seen)))

    def _record(self, frame: Frame, seen: Sightings) -> None:
        if frame.stamp < self._recent[1]:  # the last stamp was a leap ahead, which reading the journal drops
            self._leave_out()
            self._kept, self._recent = self._kept - 1, [self._recent[0]] * 2
        self._snapshots.offer(frame, replace(seen, frames=np.full(len(seen), self._kept)))
        self.journal.add(frame.stamp, seen, self._tracker.stats)
        self._kept, self._recent = self._kept + 1, [self._recent[1], frame.stamp]

    def _leave_out(self) -> None:
        if not self._repeats:
            log.warning(
                "The stamps went back. Frames out of order are posed live, and left out of the result."
            )
        self._repeats += 1

    def finish(self, dropped: int = 0) -> GroundTruth:
        """Write the result folder for the frames so far. More frames may follow."""
        job, imu_file = self.site.job, self.folder / IMU_FILE
        with recorded() as notices:
            if self._repeats:
                warn(
                    "frames_out_of_order",
                    f"{self._repeats} frames came out of order, and are not in the result.",
                )
            if dropped:
                message = (
                    f"{dropped} frames were dropped because the node was behind. Replay a bag to lose none."
                )
                warn("frames_dropped_live", message)
            sequence = replace(read_journal(self.journal.path), snapshots=self._snapshots.chosen())
            self._imu_log.store(imu_file)
            if self._imu_log.count:
                try:
                    motion = replace(job.motion, inertial=ImuRecording(read_imu(imu_file), self._imu))
                    options = replace(job.options, imu=imu_file)
                    return replace(job, options=options, motion=motion, notices=notices + job.notices).run(
                        sequence
                    )
                except P365Error as error:  # a topic that nobody asked for must not cost the result
                    warn("imu_not_used", f"The IMU is not used. {error}")
        return replace(job, notices=notices + job.notices).run(sequence)


def _fresh_folder(output: Path) -> Path:
    folder = Path(f"{output.resolve()}.live")
    if folder.exists():
        aside = next(path for n in count(1) if not (path := Path(f"{folder}.{n}")).exists())
        folder.rename(aside)
        log.warning("What an earlier run recorded in %s is now in %s.", folder, aside)
    folder.mkdir(parents=True)
    return folder
