"""A solution with everything that is judged of it."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.rig import Rig
from p365_gt.board_map import BoardMap
from p365_gt.results.boards import BoardFaults, judge_boards
from p365_gt.results.frames import Frames, judge_frames
from p365_gt.solving.halves import Halves, compare_halves
from p365_gt.solving.solve import Solved
from p365_gt.take import Take


@dataclass(frozen=True, eq=False)
class Assessment:
    take: Take
    solved: Solved
    board_map: BoardMap
    faults: BoardFaults
    frames: Frames
    halves: Halves | None

    @property
    def rig(self) -> Rig:
        """The main recording's cameras, with the lenses as solved."""
        cameras = zip(self.take.cameras[: self.take.rig_size], self.solved.estimate.lenses, strict=False)
        return Rig(tuple(replace(camera, lens=lens) for camera, lens in cameras))

    @property
    def reprojection(self) -> float:
        """The RMS over the posed frames, in pixels."""
        frames = self.frames
        return float(
            np.sqrt(np.average(frames.reprojection[frames.posed] ** 2, weights=frames.points[frames.posed]))
        )

    @property
    def disagreement(self) -> float:
        """The part of that which would go if each board could move alone."""
        seen, used = self.solved.problem.sightings, self.solved.estimate.used
        used = used[np.isin(seen.frames[used], np.flatnonzero(self.frames.posed))]
        own = (seen.costs[used, 0] + seen.counts[used] * seen.scatter[used] ** 2).sum() / seen.counts[
            used
        ].sum()
        return float(np.sqrt(max(self.reprojection**2 - own, 0)))


def assess(take: Take, solved: Solved, max_sigma: float) -> Assessment:
    board_map, faults = judge_boards(solved)
    frames = judge_frames(take, solved, faults.unresolved, max_sigma)
    posed = np.pad(frames.posed, (0, take.frame_count - len(take.stamps)))
    halves = compare_halves(solved.problem, solved.estimate, posed, max_sigma)
    return Assessment(take, solved, board_map, faults, frames, halves)
