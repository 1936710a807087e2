"""Fitting one lens to its camera's sightings by bundle adjustment, from no more than the image size."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.model.observations import observation_sigmas
from p365_gt.mapping.model.residuals import Residuals, camera_residuals, residual_rms
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.lenses.models import (
    convert_lens,
    equidistant,
    free_parameters,
    off_axis_angles,
    parameter_units,
)
from p365_gt.pipeline.lenses.settings import SETTINGS

STOP = StoppingRule(relative_tolerance=1e-6)
FILMING_ADVICE = "Film the board large, in every part of the image, and tilted up to 45 degrees each way."

_PINHOLE_AS_FISHEYE = (1 / 3, 2 / 15, 17 / 315, 62 / 2835)  # the series of tan(x), as Kannala-Brandt terms
_SEARCHED_FOCALS = np.geomspace(0.12, 8, 19)  # of the longer side: from 360 degrees across down to 7
_SAMPLED_RAYS = 400


@dataclass(frozen=True, eq=False)
class LensFit:
    """A bundle adjustment of one lens, its camera's poses and the boards."""

    solution: Solution[State]

    @property
    def lens(self) -> Lens:
        """The fitted lens."""
        return self.solution.state.lenses[0]

    @property
    def factors(self) -> BoardFactors:
        """The factors of the sightings that were fitted."""
        return self.solution.problem.family(BoardFactors)

    @cached_property
    def residuals(self) -> Residuals:
        """The reprojection residuals of all points."""
        return camera_residuals(self.factors, self.solution.state)

    @property
    def rms(self) -> float:
        """The RMS reprojection error, in pixels."""
        return residual_rms(self.residuals)

    @cached_property
    def rays(self) -> Floats:
        """Unit rays (n, 3) to a sample of the observed points, which includes the furthest from the axis."""
        return _observed_rays(self.factors, self.solution.state)


def initial_lens(corners: Sightings, size: tuple[int, int], given: Lens | None, model: str | None) -> Lens:
    """A first lens of `model`, by default pinhole or Kannala-Brandt, from corners in the raw images.

    The best of many focal lengths is refined as a fisheye, for which no angle is too wide, and converted.
    """
    candidates = np.flatnonzero(corners.markers >= np.median(corners.markers) / 2)
    corners = corners[candidates[subsample(len(candidates), SETTINGS.max_start_sightings)]]
    fisheye = _fit_boards_separately(corners, _search_focal(corners, size), ("k3", "k4"))
    widest = off_axis_angles(fisheye.rays).max()
    is_narrow = widest < SETTINGS.max_pinhole_angle_rad
    if model in ("pinhole", "rational") and not is_narrow:
        raise UnsolvableError(
            f"This lens sees {np.degrees(widest):.0f} degrees from its axis, too far for the {model} model. "
            "Choose --model kannala_brandt, eucm or double_sphere."
        )
    if model is None and is_narrow:
        start = convert_lens(fisheye.lens, "pinhole", fisheye.rays, ["k3"])
        pinhole = _fit_boards_separately(corners, start, ["k3"])
        if pinhole.rms < SETTINGS.pinhole_rms_ratio * fisheye.rms:
            return pinhole.lens
    lens = convert_lens(fisheye.lens, model or fisheye.lens.model, fisheye.rays)
    if given is None or given.model != lens.model:
        return lens
    is_good = _pnp_error(corners, given) < SETTINGS.given_lens_error_ratio * _pnp_error(corners, lens)
    return given if is_good else lens


def is_equirectangular(corners: Sightings, equirect: Lens) -> bool:
    """Whether the image is 2:1, and the equirectangular projection fits the boards as well as any lens."""
    size, sample = equirect.known_size, corners[subsample(len(corners), SETTINGS.max_start_sightings)]
    if abs(size[0] - 2 * size[1]) > 1:
        return False
    return _pnp_error(sample, equirect) < SETTINGS.sphere_error_ratio * _pnp_error(
        sample, _search_focal(sample, size)
    )


def _search_focal(corners: Sightings, size: tuple[int, int]) -> Lens:
    """The equidistant or pinhole lens, of those searched, with the least PnP error on a few sightings."""
    count = max(int(SETTINGS.search_points / corners.counts.mean()), SETTINGS.min_search_sightings)
    sample = corners[subsample(len(corners), count)]
    focals = max(size) * _SEARCHED_FOCALS
    lenses = [equidistant(size, focal, terms) for focal in focals for terms in ((), _PINHOLE_AS_FISHEYE)]
    return min(lenses, key=lambda lens: _pnp_error(sample, lens))


def _pnp_error(corners: Sightings, lens: Lens) -> float:
    """The mean over the sightings of the RMS error in pixels, capped, that their own poses leave."""
    errors = np.sqrt(corners.fitted([lens], guess=False).costs[:, 0].clip(0) / corners.counts)
    return float(np.fmin(errors, SETTINGS.max_pnp_error_px).mean())


def fit_distinct_views(sightings: Sightings, lens: Lens) -> LensFit:
    """Fit the lens to the frames that differ most, with a free pose for each sighting."""
    sightings = _with_pnp_poses(sightings, lens)
    return _fit_boards_separately(sightings[np.isin(sightings.frames, distinct_frames(sightings))], lens)


def _fit_boards_separately(sightings: Sightings, lens: Lens, held: Collection[str] = ()) -> LensFit:
    """With a free pose for each sighting, as for a board in the hand.

    PnP is repeated between rounds, since a better lens may favour the other of a plane's two poses.
    """
    for _ in range(SETTINGS.max_rounds):
        sightings = _with_pnp_poses(sightings, lens)
        errors = np.sqrt(sightings.costs[:, 0] / sightings.counts)
        inliers = sightings[errors < SETTINGS.outlier_ratio * np.median(errors) + SETTINGS.outlier_margin_px]
        rows, identity = np.arange(len(inliers)), np.eye(4)[None]
        factors = BoardFactors(inliers, rows, rows, np.zeros_like(rows), observation_sigmas(inliers))
        board_from_camera = poses.invert(inliers.camera_from_board[:, 0])
        state = State(
            world_from_rig=board_from_camera,
            world_from_board=identity,
            lenses=[lens],
            rig_from_camera=identity,
        )
        fit = adjust_lens(factors, state, held)
        lens = fit.lens
        if fit.rms > SETTINGS.converged_rms_ratio * residual_rms(camera_residuals(factors, state)):
            break
    return fit


def adjust_lens(factors: BoardFactors, state: State, held: Collection[str] = ()) -> LensFit:
    """Solve for the lens, the frames and the boards. The board with the most sightings fixes the gauge."""
    lens, counts = state.lenses[0], np.bincount(factors.boards, minlength=len(state.world_from_board))
    # This prior lets each parameter move the image by its width, so it only matters where terms can cancel.
    sigmas = max(lens.known_size) * parameter_units(lens, _observed_rays(factors, state))
    free = {
        "world_from_rig": np.ones(len(state.world_from_rig), bool),
        "world_from_board": np.arange(len(counts)) != counts.argmax(),
        "lenses": free_parameters(lens, held)[None],
    }
    families = [factors, PriorFactors.around("lenses", [lens], sigmas)]
    unsolvable = f"These views do not determine the lens. {FILMING_ADVICE}"
    return LensFit(solve(Problem(state, free, families, unsolvable), STOP))


def distinct_frames(sightings: Sightings, min_count: int = SETTINGS.min_fitted_views) -> Ints:
    """The frames that differ most, by farthest-point sampling of the pose of each one's fullest board.

    Beyond the first `min_count`, a frame must differ clearly from all before it. Raises UnsolvableError
    if there are too few frames.
    """
    order = np.lexsort((-sightings.markers, sightings.frames))
    fullest = order[run_offsets(sightings.frames[order])[:-1]]
    check_view_count(len(fullest))
    x_axes, _, normals, positions = sightings.camera_from_board[fullest, 0, :3].transpose(2, 0, 1)
    ranges = np.linalg.norm(positions, axis=1, keepdims=True)
    features = np.hstack([positions / ranges, normals, x_axes / 2, np.log(ranges)])
    chosen: list[int] = []
    distances = np.full(len(fullest), np.inf)
    while len(chosen) < SETTINGS.max_views:
        if not distances.max() > (SETTINGS.same_view_distance if len(chosen) >= min_count else 0):
            break
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(features - features[chosen[-1]], axis=1))
    return np.sort(sightings.frames[fullest[chosen]])


def check_view_count(views: int) -> None:
    """Raise UnsolvableError if so few views cannot determine a lens."""
    if not views:
        raise UnsolvableError(
            "No board was found. Check the boards file's dictionary and ids, or that --chessboard counts "
            "inner corners and the whole chessboard is in view."
        )
    if views < SETTINGS.min_views:
        raise UnsolvableError(
            f"The board is seen in only {views} distinct pose{'s' * (views > 1)}. Film 20 or more: in every "
            "part of the image, and tilted up to 45 degrees each way."
        )


def _with_pnp_poses(sightings: Sightings, lens: Lens) -> Sightings:
    """The sightings that have a PnP pose through this lens. Edges are solved from their present pose."""
    sightings = sightings.fitted([lens], guess=bool(sightings.aligned.any()))
    return sightings[np.isfinite(sightings.costs[:, 0])]


def _observed_rays(factors: BoardFactors, state: State) -> Floats:
    sightings = factors.sightings[factors.indices]
    in_board = np.pad(sightings.points[sightings.rows(np.arange(len(sightings))), :2], ((0, 0), (0, 1)))
    camera_from_board = np.repeat(factors.camera_from_nominal(state), sightings.counts, 0)
    points = poses.transform(camera_from_board, in_board[:, None])[:, 0]
    points = points[np.isfinite(state.lenses[0].project(points)[:, 0])]
    points = points[np.argsort(off_axis_angles(points))[subsample(len(points), _SAMPLED_RAYS)]]
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
