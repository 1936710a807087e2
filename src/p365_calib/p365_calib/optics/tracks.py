"""A take as `p365 gt` solves it, which is where a calibration's bundle starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p365_calib.optics.model import Instants, State, Views
from p365_core import poses
from p365_core.arrays import Ints
from p365_core.boards.board import BoardSet
from p365_core.trajectory import Trajectory
from p365_gt.knowledge import Knowledge
from p365_gt.motion.solve import solve_take
from p365_gt.options import DEFAULT_MAX_SIGMA
from p365_gt.solving.covariance import is_sure
from p365_gt.solving.solve import Solved, solve
from p365_gt.take import Take


@dataclass(frozen=True, eq=False)
class Track:
    take: Take
    solved: Solved

    @classmethod
    def of(cls, take: Take, boards: BoardSet, knowledge: Knowledge, shutter: bool = False) -> Track:
        """With `shutter`, a rolling shutter's observations are moved to where a global one has them."""
        if not shutter:
            return cls(take, solve(take, boards, knowledge))
        solution = solve_take(take, boards, knowledge)
        return cls(solution.take, solution.solved)

    @property
    def name(self) -> str:
        return self.take.cameras[0].name

    @cached_property
    def frames(self) -> Ints:
        """Those with one clear pose."""
        solved = self.solved
        seen = solved.estimate.frame_counts(solved.problem.sightings) > 0
        return np.flatnonzero(
            seen & ~solved.verdict.undecided & is_sure(solved.covariances.frames, DEFAULT_MAX_SIGMA)
        )

    @cached_property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.take.stamps[self.frames], self.solved.estimate.world_from_rig[self.frames])

    def part(self, frames: Ints) -> tuple[Views, State]:
        """The sightings in use in some frames, which are numbered anew in their increasing order."""
        problem, estimate = self.solved.problem, self.solved.estimate
        used = estimate.used[np.isin(problem.sightings.frames[estimate.used], frames)]
        seen = problem.sightings[used]
        rows, stops = seen.rows(np.arange(len(seen))), np.cumsum(seen.counts)
        seen = replace(
            seen,
            points=seen.points[rows] * np.array([estimate.scale, estimate.scale, 1, 1], np.float32),
            normals=seen.normals[rows] if len(seen.normals) else seen.normals,
            spans=np.column_stack([stops - seen.counts, stops]),
            frames=np.searchsorted(frames, seen.frames),
        )
        instants = Instants.at_frames(np.arange(len(frames)))
        state = State(
            tuple(estimate.lenses),
            poses.invert(estimate.camera_from_rig),
            estimate.world_from_rig[frames],
            estimate.world_from_place,
        )
        return Views(seen, problem.sigmas[used], estimate.assigned[used], instants), state


def evenly(items: Ints, most: int) -> Ints:
    return np.asarray(items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)])
