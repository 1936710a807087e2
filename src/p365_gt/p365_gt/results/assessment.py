"""A solution with everything that is judged of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from p365_core.rig import Rig
from p365_gt.board_map import BoardMap
from p365_gt.motion.solve import Solution
from p365_gt.results.boards import BoardFaults, judge_boards
from p365_gt.results.bridging import bridge
from p365_gt.results.frames import Frames, judge_frames
from p365_gt.solving.halves import Halves, compare_halves
from p365_gt.solving.lens_check import lens_shift
from p365_gt.solving.solve import Solved
from p365_gt.take import Take

if TYPE_CHECKING:
    from p365_gt.motion.outcome import ImuOutcome, Outcome


@dataclass(frozen=True, eq=False)
class Assessment:
    take: Take
    solved: Solved
    board_map: BoardMap
    faults: BoardFaults
    frames: Frames
    halves: Halves | None
    lens_shift: float
    motion: Outcome | None = None

    @property
    def rig(self) -> Rig:
        """The main recording's cameras, with the lenses as solved."""
        cameras = zip(self.take.cameras[: self.take.rig_size], self.solved.estimate.lenses, strict=False)
        imu = self.imu.imu if self.imu else None
        return Rig(tuple(replace(camera, lens=lens) for camera, lens in cameras), imu)

    @property
    def imu(self) -> ImuOutcome | None:
        return self.motion.imu if self.motion else None

    @property
    def reprojection(self) -> float:
        """The RMS over the posed frames, in pixels."""
        frames = self.frames
        return float(
            np.sqrt(
                np.average(frames.reprojection[frames.sighted] ** 2, weights=frames.points[frames.sighted])
            )
        )

    @property
    def disagreement(self) -> float:
        """The part of that which would go if each board could move alone."""
        seen, used = self.solved.problem.sightings, self.solved.estimate.used
        used = used[np.isin(seen.frames[used], np.flatnonzero(self.frames.sighted))]
        own = (seen.costs[used, 0] + seen.counts[used] * seen.scatter[used] ** 2).sum() / seen.counts[
            used
        ].sum()
        return float(np.sqrt(max(self.reprojection**2 - own, 0)))


def assess(solution: Solution, max_sigma: float, longest_gap: float) -> Assessment:
    take, solved = solution.take, solution.solved
    board_map, faults = judge_boards(solved)
    frames = bridge(judge_frames(take, solved, max_sigma), solution, longest_gap, max_sigma)
    posed = np.pad(frames.sighted, (0, take.frame_count - len(take.stamps)))
    halves = compare_halves(solved.problem, solved.estimate, posed, max_sigma)
    return Assessment(take, solved, board_map, faults, frames, halves, lens_shift(solved), solution.motion)
