"""The error that a layout would give: the estimator's own factors, linearised at the planned truth."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from p365_capture.site_plan import TAPE_SIGMA_M
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.factors.survey import DistanceFactors
from p365_gt.estimator.linear_system import factorise_frames
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.calibration.error_budget import CAUSES, ErrorBudget, scaled_cholesky, without_motion
from p365_gt.mapping.calibration.model import CalibrationModel
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.estimate import covisible_components, most_seen_component
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.site.planning.settings import SETTINGS
from p365_gt.site.planning.visibility import Candidates, board_set

# In this order, each cause has the errors that the earlier ones leave unexplained.
_CAUSES = {"print_scale": ("print_scale",), **CAUSES, "noise": ("world_from_board",)}


class Prediction:
    """Of a take over the `chosen` candidates, with a typical calibration and the tape distances measured.

    `chosen` keeps only the boards that the walk joins into one map, and `frames` are those that they pose.
    """

    def __init__(self, candidates: Candidates, chosen: Ints) -> None:
        sightings = candidates.sightings[np.isin(candidates.sightings.boards, chosen)]
        labels = covisible_components(len(candidates.places), sightings.frames, sightings.boards)
        main = most_seen_component(labels, sightings.frames, sightings.boards)
        sightings = sightings[labels[sightings.boards] == main]
        self.candidates = candidates
        self.chosen = sightings.boards[np.sort(np.unique(sightings.boards, return_index=True)[1])]
        numbers = np.zeros(len(candidates.places), int)
        numbers[self.chosen] = range(len(self.chosen))  # in the order in which the walk meets them
        sightings = replace(sightings, boards=numbers[sightings.boards])

        cameras = candidates.walk.rig.cameras
        self._model = CalibrationModel.of(
            SightingSequence(cameras, np.empty(0, int), 0, sightings),
            board_set(candidates.layout, len(self.chosen)),
            SiteConstraints(),
            readouts=np.zeros(len(cameras)),
            rolling=np.zeros(len(cameras), bool),
        )
        self.frames, self._solution = self._linearised(sightings, candidates.walk.world_from_rig)

    def _linearised(self, sightings: Sightings, world_from_rig: Floats) -> tuple[Ints, Solution[State]]:
        """The frames that have a sighting, and their problem at the truth."""
        frames, rows = np.unique(sightings.frames, return_inverse=True)
        state = replace(
            self._model.given,
            world_from_rig=world_from_rig[frames],
            world_from_board=self.candidates.world_from_board[self.chosen],
        )
        sigmas = _sigmas(self.candidates, sightings)
        boards = BoardFactors(
            sightings, np.arange(len(sightings)), rows, sightings.boards, sigmas, sheets=self._model.sheets
        )
        parts = [part for part in self._model.parts if part.block != "marker_growths"]  # edges do not grow
        calibration, priors = self._model.free_and_priors(dict.fromkeys(parts, 1.0))
        free: dict[str, Bools | bool] = {
            "world_from_rig": True,
            "world_from_board": np.arange(len(self.chosen)) > 0,
            "print_scale": True,
        }
        scale = PriorFactors.around("print_scale", 1.0, CALIBRATION.print_scale_sigma)
        factors: list[Factors] = [boards, self.tapes, scale, *priors]
        return frames, Solution.at_start(Problem(state, free | calibration, factors))

    @cached_property
    def tapes(self) -> DistanceFactors:
        """The longest distances that no wall blocks, between boards' top-left corners."""
        origins = self.candidates.world_from_board[self.chosen, :2, 3]
        pairs = np.column_stack(np.triu_indices(len(origins), 1))
        pairs = pairs[self.candidates.walk.floor.are_in_sight(origins[pairs[:, 0]], origins[pairs[:, 1]])]
        lengths = np.linalg.norm(origins[pairs[:, 0]] - origins[pairs[:, 1]], axis=1)
        rows = np.argsort(-lengths, kind="stable")[: SETTINGS.tapes]
        sigmas = np.full(len(rows), TAPE_SIGMA_M)
        return DistanceFactors(pairs[rows], np.zeros((len(rows), 2, 3)), lengths[rows], sigmas)

    @property
    def coverage(self) -> float:
        """The percentage of the walk's frames that have a pose."""
        return 100 * len(self.frames) / len(self.candidates.walk.world_from_rig)

    @cached_property
    def _global_modes(self) -> dict[str, Floats]:
        """By cause, the independent errors (global columns, k) of the map and the calibration."""
        system = self._solution.system
        columns = {}
        for cause, blocks in _CAUSES.items():
            own = [
                system.layout.global_columns(block).ravel()
                for block in blocks
                if block in system.layout.masks
            ]
            if own and (free := np.intersect1d(np.concatenate(own), np.flatnonzero(system.is_free))).size:
                columns[cause] = free
        order = np.concatenate(list(columns.values()))
        modes = np.zeros((system.layout.global_size, len(order)))
        modes[order] = scaled_cholesky(system.global_covariance[np.ix_(order, order)])
        return dict(
            zip(columns, np.split(modes, np.cumsum([*map(len, columns.values())])[:-1], 1), strict=True)
        )

    @cached_property
    def _twists(self) -> dict[str, Floats]:
        """By cause, the twists (frames, 6, k) by which the frames follow those errors."""
        system, modes = self._solution.system, self._global_modes
        twists = -system.frames.solve(system.normal.frame_global_product(np.hstack(list(modes.values()))))
        stops = np.cumsum([each.shape[1] for each in modes.values()])
        return dict(zip(modes, np.split(twists, stops[:-1], 2), strict=True))

    def _mean_squares(self, fit_size: int) -> dict[str, float]:
        """By cause, the path's mean squared error after a rigid (6) or a similarity (7) fit."""
        squares = {"noise": float(np.einsum("nii->", self._solution.system.frame_covariances[0][:, 3:, 3:]))}
        for cause, twists in self._twists.items():
            errors = without_motion(twists, self._solution.state, fit_size)[:, 3:]
            squares[cause] = squares.get(cause, 0.0) + float(np.square(errors).sum())
        squares["persistent"] = squares["noise"] * (1 - 1 / SETTINGS.overdispersion)
        squares["noise"] -= squares["persistent"]
        return {cause: square / len(self.frames) for cause, square in squares.items()}

    @cached_property
    def terms(self) -> dict[str, float]:
        """By cause, the RMS position error in metres after a rigid fit."""
        return {cause: square**0.5 for cause, square in self._mean_squares(6).items()}

    @property
    def total(self) -> float:
        """The same from every cause."""
        return float(np.linalg.norm(list(self.terms.values())))

    @property
    def budget(self) -> ErrorBudget:
        """As `p365 gt` would state it."""
        return ErrorBudget(self.terms, sum(self._mean_squares(7).values()) ** 0.5)

    def errors_at(self, world_from_rig: Floats) -> Floats:
        """The RMS position error (n,) in metres of further poses in this map; NaN where no board is seen."""
        errors = np.full(len(world_from_rig), np.nan)
        if not len(sightings := self.candidates.sightings_from(world_from_rig, self.chosen)):
            return errors
        frames, solution = self._linearised(sightings, world_from_rig)
        normal = solution.normal_equations()
        factor, modes = factorise_frames(normal), np.hstack(list(self._global_modes.values()))
        on_walk = np.concatenate(list(self._twists.values()), 2)
        twists = np.vstack([on_walk, -factor.solve(normal.frame_global_product(modes))])
        both = State(world_from_rig=np.vstack([self._solution.state.world_from_rig, world_from_rig[frames]]))
        twists = without_motion(twists, both, 6, fitted=len(on_walk))[len(on_walk) :]
        own = np.einsum("nii->n", factor.covariances()[0][:, 3:, 3:])
        errors[frames] = np.sqrt(own + np.square(twists[:, 3:]).sum((1, 2)))
        return errors

    def gains(self, by_frame: Floats, by_board: Floats) -> Floats:
        """By how much one more board at each candidate place would lower the noise's mean square, in m^2.

        This is greedy A-optimal design. `by_frame` and `by_board` (n, 6, 6) are the whitened Jacobians of all
        the candidates' sightings. A board sharpens the frames that see it, and measures the map's largest
        error modes as far as its own unknown pose does not absorb them.
        """
        sightings, count = self.candidates.sightings, len(self.candidates.places)
        is_posed = np.isin(sightings.frames, self.frames)
        rows, boards = np.searchsorted(self.frames, sightings.frames[is_posed]), sightings.boards[is_posed]
        by_frame, by_board = by_frame[is_posed], by_board[is_posed]
        variances, modes = self._largest_modes()

        cross = by_frame @ self._solution.system.frame_covariances[0][rows]
        weights = np.linalg.inv(np.eye(6) + cross @ by_frame.swapaxes(1, 2))
        sharpening = np.bincount(boards, (cross[..., 3:] * (weights @ cross[..., 3:])).sum((1, 2)), count)

        design = np.concatenate([by_board, by_frame @ modes[rows]], 2)
        information = np.tile(np.eye(design.shape[2]), (count, 1, 1))  # each mode has unit variance
        np.add.at(information, boards, design.swapaxes(1, 2) @ weights @ design)
        remaining = np.einsum("nii->ni", np.linalg.inv(information))[:, 6:]
        return np.asarray((sharpening + (1 - remaining) @ variances) / len(self.frames))

    def _largest_modes(self) -> tuple[Floats, Floats]:
        """The map's principal errors: their sums of squares (r,), and their twists (frames, 6, r)."""
        twists = without_motion(
            self._twists.get("noise", np.zeros((len(self.frames), 6, 1))), self._solution.state, 6
        )
        positions = twists[:, 3:].reshape(-1, twists.shape[2])
        variances, axes = np.linalg.eigh(positions.T @ positions)
        return variances[-SETTINGS.error_modes :], twists @ axes[:, -SETTINGS.error_modes :]


def _sigmas(candidates: Candidates, sightings: Sightings) -> Floats:
    """Each sighting's noise in pixels, widened for the errors that persist."""
    return np.full(len(sightings), candidates.corner_noise_px * SETTINGS.overdispersion**0.5)


def pose_jacobians(candidates: Candidates) -> tuple[Floats, Floats]:
    """The whitened Jacobians (n, 6, 6) of all the candidates' sightings, by the frame and by the board."""
    sightings, cameras = candidates.sightings, candidates.walk.rig.cameras
    state = State(
        world_from_rig=candidates.walk.world_from_rig,
        world_from_board=candidates.world_from_board,
        lenses=[camera.lens for camera in cameras],
        rig_from_camera=np.array([camera.rig_from_camera for camera in cameras]),
    )
    sigmas = _sigmas(candidates, sightings)
    factors = BoardFactors(sightings, np.arange(len(sightings)), sightings.frames, sightings.boards, sigmas)
    batch = factors.linearise(state, ())[:]
    return batch.jacobian("world_from_rig"), batch.jacobian("world_from_board")
