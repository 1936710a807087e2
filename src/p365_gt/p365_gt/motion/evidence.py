"""Whether the sightings support a readout time.

At a steady velocity a rolling shutter bends every image alike, just as an error in the lens does. So only
the changes of velocity count as evidence, and the scatter between stretches of the recording as its doubt.
"""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.motion.rolling import READOUT, TURN, linearise_rolling
from p365_gt.motion.shutter import Shutters, camera_rates
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.factors import robust_weight
from p365_gt.solving.problem import Estimate, Problem

FITS = 1.5  # a variance factor that leaves nothing to explain
_STRETCHES = 12
_LEAST_READOUT = 0.0005  # s: less changes no pose that matters
_SURE = 4.0  # standard deviations
_EDGES, _CORNERS = 20_000, 400_000  # points in a sample; edges are far sharper


@dataclass(frozen=True, eq=False)
class Scores:
    """Gradient and curvature (stretches, cameras) of half the chi-square by the readout. The map is held."""

    gradients: Floats
    curvatures: Floats

    @property
    def steps(self) -> Floats:
        return np.asarray(-self.gradients.sum(0) / (self.curvatures.sum(0) + 1e-9))

    @property
    def gains(self) -> Floats:
        return np.asarray(self.steps**2 * self.curvatures.sum(0))

    @property
    def sigmas(self) -> Floats:
        scatter = np.square(self.gradients + self.curvatures * self.steps).sum(0)
        return np.asarray(np.sqrt(scatter * _STRETCHES / (_STRETCHES - 1)) / (self.curvatures.sum(0) + 1e-9))


def scores(
    problem: Problem, estimate: Estimate, frames: Ints, frame_rates: Floats, shutters: Shutters, steady: bool
) -> Scores:
    """Over an even sample of `frames`, each with its pose eliminated.

    Unless `steady`, the mean velocity does not count.
    """
    seen, which = problem.sightings, _sample(problem, estimate, frames)
    cameras, camera_from_board = seen.cameras[which], estimate.camera_from_nominal(seen, which)
    rates, clocks = (
        camera_rates(estimate, cameras, frame_rates[seen.frames[which]]),
        shutters.clocks(estimate.lenses),
    )
    clocks[clocks[:, 3] == 0, 3] = 1e-6  # or the derivatives by the velocity would vanish
    roots = linearise_rolling(
        seen.packed(estimate.lenses, problem.point_knee), which, camera_from_board, rates, clocks
    )
    roots /= problem.sigmas[which, None, None] * np.sqrt(estimate.variance_factor)
    roots[:, :6] *= np.sqrt(robust_weight(np.square(roots[:, :6, -1]).sum(1)))[:, None, None]
    by_frame = roots[:, :, :6] @ poses.adjoint(poses.invert(estimate.rig_from_board(seen, which)))
    which_camera = np.eye(len(clocks))[cameras]
    mean = (not steady) * which_camera.T @ rates[:, 0] / which_camera.sum(0).clip(1)[:, None] / clocks[:, 3:]
    by_readout = (
        roots[:, :, READOUT, None] - roots[:, :, TURN:READOUT] @ mean[cameras, :, None]
    ) * which_camera[:, None]
    rows = np.concatenate([by_frame, by_readout, roots[:, :, -1:]], 2)
    normal = np.add.reduceat(rows.swapaxes(1, 2) @ rows, run_offsets(seen.frames[which])[:-1])
    rest = normal[:, 6:, 6:] - normal[:, 6:, :6] @ np.linalg.solve(
        normal[:, :6, :6] + np.eye(6), normal[:, :6, 6:]
    )
    rest = np.array([part.sum(0) for part in np.array_split(rest, _STRETCHES)])
    return Scores(rest[:, :-1, -1], np.einsum("nii->ni", rest)[:, :-1])


def _sample(problem: Problem, estimate: Estimate, frames: Ints) -> Ints:
    seen, used = problem.sightings, estimate.used
    used = used[np.isin(seen.frames[used], frames)]
    budget = _EDGES if seen.aligned[used].mean() > 0.5 else _CORNERS
    step = min(int(seen.counts[used].sum()) // budget + 1, max(len(frames) // (3 * _STRETCHES), 1))
    return np.asarray(used[np.isin(seen.frames[used], frames[::step])])


def suspected(
    problem: Problem, estimate: Estimate, frames: Ints, frame_rates: Floats, shutters: Shutters
) -> Shutters | None:
    """A quick look, where nothing is declared: first guesses, if any camera is worth the full bundle."""
    if len(frames) < _STRETCHES:
        return None
    rows, columns = (
        scores(
            problem,
            estimate,
            frames,
            frame_rates,
            replace(shutters, sideways=shutters.free & sideways),
            steady=True,
        )
        for sideways in (False, True)
    )
    sideways = shutters.free & _is_worth_it(columns) & (columns.gains > 2 * rows.gains)
    worth = shutters.free & (sideways | _is_worth_it(rows))
    return replace(shutters, sideways=sideways) if worth.any() else None


def _is_worth_it(found: Scores) -> Bools:
    """The map has absorbed a part of any readout, so the bar is low."""
    size = np.abs(found.steps)
    steady = (size > _LEAST_READOUT / 2) & (size > _SURE / 2 * found.sigmas) & (found.gains > _SURE**2 / 2)
    return np.asarray(steady | ((size > 2 * _LEAST_READOUT) & (found.gains > 100)))


def is_supported(changes: Floats, sigmas: Floats, evidence: Scores, misfit: float) -> Bools:
    """Whether each readout clearly differs from the given one, by `changes`.

    Where the variance factor `misfit` is still high, the readout may just resemble a part of another error.
    """
    sure = _SURE if misfit < FITS else 2 * _SURE
    shown, size = (changes + evidence.steps) * np.sign(changes), np.abs(changes)
    return np.asarray(
        (shown > np.maximum(sure * np.maximum(sigmas, evidence.sigmas), size / 2)) & (size > _LEAST_READOUT)
    )
