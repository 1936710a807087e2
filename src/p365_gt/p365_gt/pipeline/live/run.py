"""One run of the GT node on the disk: its folder OUTPUT.live, and its solution as `p365 gt` would give it.

A node's first run has the node's `output`, and later ones OUTPUT.run2, OUTPUT.run3 and so on.
"""

import glob
import os
import time
from collections import Counter
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from p365_capture.recordings.imu import read_imu
from p365_capture.recordings.stream import Frame
from p365_capture.recordings.timestamps import assess_timing
from p365_capture.rig.result_folders import WHOLE_RIG
from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.calibration import write_rig
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime import atomic
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.warnings import Notice, recorded, warn
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.journal import FILE_NAME, Journal, JournalEnd, journal_end, read_journal
from p365_gt.frontend.tracker import SnapshotSampler
from p365_gt.mapping.model.board_map import BoardMap, load_map, write_map
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.live.settings import LIVE
from p365_gt.pipeline.offline import GroundTruth, Job

_BOARDS, _MAP, _IMU = "boards.yaml", "live_map.yaml", "imu.csv"
_UNFINISHED = "unfinished"  # an empty file, which the node removes once it has ended in good order


def live_folder(output: Path) -> Path:
    """The folder beside a result in which the node records. It is the `recording` of the node's options."""
    return Path(f"{output.resolve()}.live")


def unused_output(first: Path) -> Path:
    """The first of OUTPUT.run2, OUTPUT.run3 and so on that has neither a result nor records."""
    paths = (Path(f"{first.resolve()}.run{number}") for number in count(2))
    return next(path for path in paths if not (os.path.lexists(path) or os.path.lexists(live_folder(path))))


@dataclass(frozen=True, eq=False)
class EarlierRun:
    """The run that a restarted node follows: its `output`, the `end` of its journal, and its live map."""

    output: Path
    end: JournalEnd
    board_map: BoardMap | None
    was_killed: bool

    @classmethod
    def find(cls, output: Path, rig: Rig, boards: BoardSet, stamp: int) -> "EarlierRun | None":
        """The output's latest run, if it had this rig and these boards, and ended shortly before `stamp`."""
        later = glob.glob(f"{glob.escape(str(output.resolve()))}.run[0-9]*.live/{FILE_NAME}")  # noqa: PTH207
        journals = [path for path in (live_folder(output) / FILE_NAME, *map(Path, later)) if path.is_file()]
        journal = max(journals, key=lambda path: path.stat().st_mtime, default=None)
        if journal is None or time.time() - journal.stat().st_mtime > LIVE.max_restart_s:
            return None
        folder = journal.parent
        try:
            end = journal_end(journal, rig) if load_boards(folder / _BOARDS).runs == boards.runs else None
            board_map = load_map(folder / _MAP) if (folder / _MAP).is_file() else None
        except InputError:  # it was killed as it began
            return None
        if end is None or not 0 < stamp - end.stamp <= LIVE.max_restart_s * SECOND:
            return None
        return cls(folder.with_suffix(""), end, board_map, (folder / _UNFINISHED).exists())


class Run:
    """Frames on one clock, recorded in `folder`, whose result goes to `output`.

    With `end`, it continues the journal that is there. Otherwise an earlier folder is set aside.
    `lost` counts the frames that are not in it, by cause: `dropped`, `unusable` or `out_of_order`.
    """

    def __init__(self, job: Job, output: Path, rig: Rig, end: JournalEnd | None = None) -> None:
        self.output, self.folder = output, live_folder(output)
        self.imu_file = self.folder / _IMU
        self.frames, self._stats = (end.frames, end.stats) if end else (0, DetectionStats())
        self.lost: Counter[str] = Counter()
        self.notices: list[Notice] = []  # for the result's summary
        self._job, self._snapshots = job, SnapshotSampler()
        if job.destination is None or job.destination.path.resolve() != output.resolve():
            options = replace(job.options, recording=self.folder, output=output)
            self._job = replace(
                job, options=options, destination=ResultFolder(output, GROUND_TRUTH, options.inputs)
            )
        self._last_stamps = [-np.inf, end.stamp if end else -np.inf]  # of the last two frames of the result
        self._is_synced = False
        try:
            if end is None:
                _make_fresh_folder(self.folder)
                write_boards(self.folder / _BOARDS, job.boards)
            elif self.imu_file.is_file():
                os.truncate(self.imu_file, self.imu_file.read_bytes().rfind(b"\n") + 1)
            (self.folder / _UNFINISHED).touch()
            self.journal = Journal(self.folder / FILE_NAME, rig, end)
            for path in (self.folder / _BOARDS, self.folder, self.folder.parent):
                atomic.sync(path)
        except OSError as error:
            cause = f"nothing can be written beside it ({error.strerror})"
            raise InputError.at(output, cause, "Choose another output.") from error

    def accepts(self, stamp: int) -> bool:
        """Whether a frame is in order, at least if the last one alone jumped ahead."""
        return stamp > self._last_stamps[0] and stamp != self._last_stamps[1]

    def add(self, frame: Frame, sightings: Sightings, stats: DetectionStats) -> None:
        """Journal a frame that it `accepts`, with that frame's own statistics."""
        before_last, last = self._last_stamps
        if frame.stamp < last:  # reading the journal will drop the last frame
            self.frames, last = self.frames - 1, before_last
            self.lost["out_of_order"] += 1
        self._snapshots.offer(frame, replace(sightings, frames=np.full(len(sightings), self.frames)))
        self._stats += stats
        self.journal.add(frame.stamp, sightings, self._stats)
        self.frames, self._last_stamps, self._is_synced = self.frames + 1, [last, frame.stamp], False

    def sync(self) -> None:
        """Flush the frames and IMU samples so far to the disk."""
        with atomic.writing(self.folder):
            if not self._is_synced:
                self.journal.sync()
            if self.imu_file.exists():
                atomic.sync(self.imu_file)
        self._is_synced = True

    def save_whole_rig(self, rig: Rig) -> None:
        """Keep the calibration with the cameras that do not film, for the result."""
        with atomic.whole_file(self.folder / WHOLE_RIG) as staged:
            write_rig(staged, rig)

    def save_map(self, board_map: BoardMap) -> None:
        """Keep the live map, so that a restarted node can continue in its world."""
        with atomic.whole_file(self.folder / _MAP) as staged:
            write_map(staged, board_map)

    def close(self) -> None:
        """Mark the run as ended, so that a later node does not add to it."""
        self.sync()
        self.journal.close()
        (self.folder / _UNFINISHED).unlink(missing_ok=True)

    def solve(self, imu: Imu) -> GroundTruth:
        """Write the result folder for the frames so far. `imu` is what the calibration says of the IMU."""
        job = self._job
        with recorded() as notices:
            notices += self.notices
            sequence = replace(read_journal(self.journal.path), snapshots=self._snapshots.chosen())
            self._warn_of_losses(sequence.stamps)
            if self.imu_file.exists():
                try:
                    motion = replace(job.motion, inertial=ImuRecording(read_imu(self.imu_file), imu))
                    with_imu = replace(job, options=replace(job.options, imu=self.imu_file), motion=motion)
                    return replace(with_imu, notices=notices + job.notices).run(sequence)
                except P365Error as error:  # a topic that nobody asked for must not cost the result
                    warn("imu_not_used", f"The IMU is not used. {error}")
        return replace(job, notices=notices + job.notices).run(sequence)

    def _warn_of_losses(self, stamps: Ints) -> None:
        if lost := self.lost["out_of_order"]:
            warn("frames_out_of_order", f"{lost} frames came out of order, and are not in the result.")
        if lost := self.lost["dropped"]:
            message = f"{lost} frames were dropped because the node was behind."
            warn("frames_dropped_live", f"{message} Replay a bag to lose none.")
        if lost := self.lost["unusable"]:
            warn("images_unusable", f"{lost} images were damaged or of another size, and are left out.")
        health = assess_timing(stamps)
        if gaps := health.drops + health.jumps:
            missing = health.dropped + sum(
                round((gap.stop - gap.start) / SECOND * health.nominal_rate) - 1 for gap in health.jumps
            )
            if (missing := missing - self.lost.total()) > 0:
                longest = max(gaps, key=lambda gap: gap.stop - gap.start)
                length, start = (longest.stop - longest.start) / SECOND, (longest.start - stamps[0]) / SECOND
                where = f"The longest gap lasts {length:.2f} s, from {start:.2f} s into the run."
                warn("frames_missing", f"By the stamps, {missing} frames never reached the node. {where}")


def _make_fresh_folder(folder: Path) -> None:
    if folder.exists():
        aside = next(path for n in count(1) if not (path := Path(f"{folder}.{n}")).exists())
        folder.rename(aside)
        warn("live_folder_renamed", f"What an earlier run recorded in {folder} is now in {aside}.")
    folder.mkdir(parents=True)
