"""The frames that a recording is calibrated on: a sample of bounded size, cut into stretches of time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints, subsample, subsample_groups
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter
from p365_gt.estimator.factors.motion_prior import Timeline, velocity_factors
from p365_gt.estimator.optimiser import StoppingRule, solve
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.bundle import board_factors
from p365_gt.mapping.calibration.model import CalibrationModel, Part
from p365_gt.mapping.calibration.settings import SETTINGS
from p365_gt.mapping.model.estimate import MapEstimate, keep_connected
from p365_gt.mapping.model.observations import observation_sigmas
from p365_gt.mapping.solve import MapSolution


@dataclass(frozen=True, eq=False)
class TimedFrames:
    """The `frames` of a recording that lie on a `timeline`, for cameras that may have a rolling shutter."""

    frames: Ints
    timeline: Timeline
    sideways: Bools


@dataclass(frozen=True, eq=False)
class CalibrationSample:
    """Some `frames` with their sightings as observed, and a `state` that has a row for each of them.

    Fold k has the rows from `offsets[k]` up to `offsets[k + 1]`. `motion` has the priors on the velocities,
    which a rolling shutter needs. They link no two folds.
    """

    solved: MapSolution
    model: CalibrationModel
    frames: Ints
    offsets: Ints
    state: MapEstimate
    boards: BoardFactors
    motion: Sequence[Factors] = ()

    @classmethod
    def of(
        cls,
        solved: MapSolution,
        model: CalibrationModel,
        calibration: State,
        points: Floats,
        timed: TimedFrames | None,
    ) -> CalibrationSample:
        """Starting from this `calibration`. `points` are the sightings' own, before any compensation."""
        estimate = _thinned(solved, timed)
        frames, boards = (
            np.flatnonzero(estimate.frame_counts(solved.observed.sightings)),
            board_factors(solved.observed, estimate),
        )
        boards = replace(
            boards,
            sightings=replace(boards.sightings, points=points),
            frames=np.searchsorted(frames, boards.frames),
            sheets=model.sheets,
        )
        state = model.applied(replace(estimate, world_from_rig=estimate.world_from_rig[frames]), calibration)
        offsets = np.linspace(0, len(frames), min(SETTINGS.folds, len(frames)) + 1).round().astype(int)
        if timed is None:
            return cls(solved, model, frames, offsets, state, boards)

        rows = np.searchsorted(timed.frames, frames[frames < solved.observed.main_frames])
        continuous = (np.diff(rows) == 1) & timed.timeline.continuous[rows[:-1]]
        timeline = Timeline(
            timed.timeline.stamps[rows], continuous & ~np.isin(np.arange(1, len(rows)), offsets)
        )
        velocities = timed.timeline.velocities(solved.estimate.world_from_rig[timed.frames])
        state.angular_velocity, state.linear_velocity = (
            np.pad(each[rows], ((0, len(frames) - len(rows)), (0, 0))) for each in velocities
        )
        boards = replace(boards, shutter=RollingShutter(timeline, timed.sideways))
        return cls(
            solved, model, frames, offsets, state, boards, velocity_factors(timeline, state.world_from_rig)
        )

    @property
    def parts(self) -> list[Part]:
        """Those of the model that this sample can say anything about."""
        return [part for part in self.model.parts if part.block != "readouts" or self.motion]

    @property
    def is_still(self) -> bool:
        """Whether the typical sighting's board hardly moves before the rig, for its distance."""
        positions = self.boards.rig_from_board(self.state)[:, :3, 3]
        _, rows, counts = np.unique(self.boards.boards, return_inverse=True, return_counts=True)
        means = np.column_stack([np.bincount(rows, axis) / counts for axis in positions.T])
        variances = np.bincount(rows, np.square(positions - means[rows]).sum(1)) / counts
        return bool(np.median(np.sqrt(variances / np.square(means).sum(1))[rows]) < SETTINGS.min_view_spread)

    def with_sideways(self, sideways: Bools) -> CalibrationSample:
        """With these cameras (cameras,) read out column by column."""
        shutter = self.boards.shutter and replace(self.boards.shutter, sideways=sideways)
        return replace(self, boards=replace(self.boards, shutter=shutter))

    def with_measured_noise(self) -> CalibrationSample:
        """With the sightings' sigmas from what no pose explains at this state, where that is less.

        The map measured them with a flat sheet, a global shutter and the lens as given.
        """
        boards = self.boards
        own_costs = boards.linearise(self.state, ()).squares(boards.noise.starts)[:, 1] * boards.sigmas**2
        sightings = replace(boards.sightings[boards.indices], costs=own_costs.clip(0)[:, None])
        return replace(
            self, boards=replace(boards, sigmas=np.minimum(observation_sigmas(sightings), boards.sigmas))
        )

    def problem(self, scales: Mapping[Part, float]) -> tuple[Problem[MapEstimate], list[Factors]]:
        """The problem with the parts in `scales` free, and its families other than those parts' priors."""
        site = self.solved.model.with_held_cameras().among(self.state.instance_counts > 0)
        free, site_factors = site.free_and_factors(self.state)
        free |= dict.fromkeys(("angular_velocity", "linear_velocity") if self.motion else (), True)
        free_calibration, priors = self.model.free_and_priors(scales)
        measurements = [self.boards, *self.motion, *site_factors]
        return Problem(self.state, {**free, **free_calibration}, [*measurements, *priors]), measurements

    def fitted(self, scales: Mapping[Part, float]) -> CalibrationSample:
        """At the optimum with the parts in `scales` free and the others as given, noise included."""
        start = replace(self, state=self.model.applied(self.state, self.state, scales))
        stop = StoppingRule(
            SETTINGS.tolerance_chi2 * len(self.boards.indices), variance_tolerance=0.3, max_iterations=15
        )
        solution = solve(start.problem(scales)[0], stop)
        motion = solution.problem.factors[1 : 1 + len(self.motion)]
        return replace(
            self, state=solution.state, boards=solution.problem.family(BoardFactors), motion=motion
        )


def _thinned(solved: MapSolution, timed: TimedFrames | None) -> MapEstimate:
    """The estimate with the sightings of evenly spread views, and a few more for seldom seen boards.

    A view is one frame, or with `timed` a run of its frames.
    """
    observed, estimate = solved.observed, solved.estimate.copy()
    frames_of, run = observed.sightings.frames, SETTINGS.run_frames if timed else 1
    if timed is not None:
        estimate.assigned[observed.is_main & ~np.isin(frames_of, timed.frames)] = -1
    used = estimate.used
    frames, rows = np.unique(frames_of[used], return_inverse=True)
    views, instances = rows // run, estimate.assigned[used]
    count = max(SETTINGS.sample_sightings * len(frames) // len(used), SETTINGS.min_sample_frames) // run + 1
    chosen = subsample(int(views.max()) + 1, count)
    instance_of, view_of = np.unique(np.column_stack([instances, views]), axis=0).T
    is_rare = np.bincount(instance_of, np.isin(view_of, chosen))[instance_of] < SETTINGS.views_per_board
    chosen = np.append(
        chosen, view_of[is_rare][subsample_groups(instance_of[is_rare], SETTINGS.views_per_board)]
    )
    estimate.assigned[used[~np.isin(views, chosen)]] = -1
    keep_connected(observed, estimate)
    return estimate
