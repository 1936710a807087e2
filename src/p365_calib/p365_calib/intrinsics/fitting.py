"""Fitting one lens to its sightings, from no more than the size of its image."""

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from p365_calib.footage import SolvedSequence, evenly
from p365_calib.intrinsics.lens_models import (
    convert_lens,
    equidistant,
    free_parameters,
    off_axis_angles,
    parameter_units,
)
from p365_calib.optics.bundle import FOLDS, Fit, Unknowns, adjust
from p365_calib.optics.model import State, Views, each_alone
from p365_calib.results import camera_residuals, residual_rms
from p365_calib.settings import INTRINSICS
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.knowledge import Knowledge
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings

log = logging.getLogger(__name__)

LEAST_VIEWS = 3
_MOST_VIEWS = 150
_SAME_VIEW = 0.02  # radians, or the share by which the distance changes
_TANGENT = (1 / 3, 2 / 15, 17 / 315, 62 / 2835)  # the terms with which a fisheye model is a pinhole
_FOCALS = np.geomspace(0.12, 8, 19)  # of the longer side: from 360 degrees across down to 7
_SCANNED_POINTS = 600
_PINHOLE_FAVOUR = 1.1  # more tools take a pinhole, so its error may be this much larger
_STRAY = 6.0  # times the median error of a sighting
_NO_GAIN = 0.9  # of the error before a round
_MAP_MISFIT = 1.5  # px


def first_lens(corners: Sightings, size: tuple[int, int], given: Lens | None, model: str | None) -> Lens:
    """The best of many focal lengths, refined on rays so that no angle is too wide, then in its own model."""
    corners = corners[evenly(np.flatnonzero(corners.markers >= np.median(corners.markers) / 2), 300)]
    starts = [equidistant(size, max(size) * focal, terms) for focal in _FOCALS for terms in ((), _TANGENT)]
    few = corners[evenly(np.arange(len(corners)), max(int(_SCANNED_POINTS / corners.counts.mean()), 8))]
    start = min(starts, key=lambda lens: _misfit(few, lens))
    wide = fit_alone(corners, start, ("k3", "k4"))
    lens, rays = wide.state.lenses[0], seen_rays(wide)
    is_narrow = off_axis_angles(rays).max() < INTRINSICS.max_pinhole_angle_rad
    if model in ("pinhole", "rational") and not is_narrow:
        raise UnsolvableError(
            f"This lens sees {np.degrees(off_axis_angles(rays).max()):.0f} degrees from its axis, too far for "
            f"the {model} model. Choose --model kannala_brandt, eucm or double_sphere."
        )
    if model is None and is_narrow:
        narrow = fit_alone(corners, convert_lens(lens, "pinhole", rays, ["k3"]), ["k3"])
        if _error(narrow) < _PINHOLE_FAVOUR * _error(wide):
            return narrow.state.lenses[0]
    lens = convert_lens(lens, model or lens.model, rays)
    # A calibration that fits about as well also holds where these few images show nothing.
    if given and given.model == lens.model and _misfit(corners, given) < 2 * _misfit(corners, lens):
        return given
    return lens


def fit_alone(sightings: Sightings, lens: Lens, held: Collection[str] = ()) -> Fit:
    """With a pose for each sighting. Those are solved again in between, as a new lens may flip them."""
    for _ in range(3):
        sightings = sightings.fitted([lens], guess=bool(sightings.aligned.any()))
        sightings = sightings[np.isfinite(sightings.costs[:, 0])]
        errors = np.sqrt(sightings.costs[:, 0] / sightings.counts)
        views, state = each_alone(sightings[errors < _STRAY * np.median(errors) + 0.5], lens)
        fit = adjust(views, state, _unknowns(views, state, held))
        lens = fit.state.lenses[0]
        if _error(fit) > _NO_GAIN * residual_rms([camera_residuals(views, state)]):
            break
    return fit


def fit_take(take: SightingSequence, boards: BoardSet) -> tuple[Fit, Ints]:
    """The fit, and the frame of each of its sightings. Boards that lie still together become one target."""
    seen = take.sightings
    if seen.aligned.sum() > len(seen) / 2:  # blur draws a marker's corners inwards
        seen = seen[seen.aligned]
    alone, frames = fit_views(seen, take.lenses[0])
    together = len(np.unique(seen.frames * len(boards) + seen.boards)) > 1.2 * len(np.unique(seen.frames))
    if not (together or take.timed):  # a video's motion also shows its rolling shutter
        return alone, frames
    try:
        mapped = _fit_mapped(replace(take, sightings=seen), boards, alone.state.lenses[0])
        if _error(mapped[0]) < max(_MAP_MISFIT, 3 * _error(alone)) and len(mapped[0].views) > len(frames) / 3:
            return mapped
    except UnsolvableError:
        pass
    if together:
        log.warning(
            "%s: the boards do not keep one arrangement, so each was fitted alone. Boards that lie still "
            "determine a lens far better.",
            take.cameras[0].name,
        )
    return alone, frames


def fit_views(sightings: Sightings, lens: Lens) -> tuple[Fit, Ints]:
    """`fit_alone` on the frames that differ most, with the frame of each sighting."""
    sightings = sightings.fitted([lens], guess=bool(sightings.aligned.any()))
    sightings = sightings[np.isfinite(sightings.costs[:, 0])]
    chosen = sightings[np.isin(sightings.frames, distinct_frames(sightings))]
    fit = fit_alone(chosen, lens)
    return fit, chosen.frames[np.isin(chosen.spans[:, 0], fit.views.sightings.spans[:, 0])]


def _fit_mapped(take: SightingSequence, boards: BoardSet, lens: Lens) -> tuple[Fit, Ints]:
    for is_last in (False, True):  # a better lens brings back sightings that seemed not to fit the map
        sightings = take.sightings.fitted([lens], guess=True)
        take = replace(take, cameras=(replace(take.cameras[0], lens=lens),), sightings=sightings)
        track = SolvedSequence.of(take, boards, Knowledge(refine_intrinsics=True), shutter=is_last)
        frames = distinct_frames(sightings[np.isin(sightings.frames, track.frames)])
        views, state = track.part(frames)
        fit = adjust(views, state, _unknowns(views, state, ()))
        lens = fit.state.lenses[0]
    return fit, frames[views.sightings.frames]


def distinct_frames(sightings: Sightings, least: int = FOLDS) -> Ints:
    """Farthest first, by the pose of each frame's fullest board. A pause must not count as many views."""
    order = np.lexsort((-sightings.markers, sightings.frames))
    firsts = order[run_offsets(sightings.frames[order])[:-1]]
    pose = sightings.camera_from_board[firsts, 0]
    distances = np.linalg.norm(pose[:, :3, 3], axis=1, keepdims=True)
    traits = np.hstack([pose[:, :3, 3] / distances, pose[:, :3, 2], pose[:, :3, 0] / 2, np.log(distances)])
    chosen: list[int] = []
    gaps = np.full(len(firsts), np.inf)
    while len(chosen) < _MOST_VIEWS and gaps.max(initial=0) > (_SAME_VIEW if len(chosen) >= least else 0):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(traits - traits[chosen[-1]], axis=1))
    check_count(len(firsts))
    return np.sort(sightings.frames[firsts[chosen]])


def check_count(views: int) -> None:
    if not views:
        raise UnsolvableError(
            "No board was found. Check the boards file's dictionary and ids, or that --chessboard counts "
            "inner corners and the whole chessboard is in view."
        )
    if views < LEAST_VIEWS:
        raise UnsolvableError(
            f"The board is seen in only {views} distinct pose{'s' * (views > 1)}. Film 20 or more: in every "
            "part of the image, and tilted up to 45 degrees each way."
        )


def seen_rays(fit: Fit) -> Floats:
    return _rays(fit.views, fit.state)


def _rays(views: Views, state: State) -> Floats:
    """Towards a sample of the observed points, the outermost among them."""
    seen = views.sightings
    on_board = np.pad(seen.points[seen.rows(np.arange(len(seen))), :2], ((0, 0), (0, 1)))[:, None]
    points = poses.transform(np.repeat(state.camera_from_board(views), seen.counts, 0), on_board)[:, 0]
    points = points[np.isfinite(state.lenses[0].project(points)[:, 0])]
    points = points[evenly(np.argsort(off_axis_angles(points)), 400)]
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))


def _unknowns(views: Views, state: State, held: Collection[str]) -> Unknowns:
    """The prior lets each term move the image by its own width, and only settles terms that can cancel."""
    lens, columns = state.lenses[0], state.columns
    free = np.zeros(columns.size, bool)
    free[columns.lens] = free_parameters(lens, held)
    free[np.delete(columns.places, np.bincount(views.places).argmax(), 0)] = True
    weights = 1 / (max(lens.known_size) * parameter_units(lens, _rays(views, state)))
    rows = np.eye(columns.size)[columns.lens] * weights[:, None]
    return Unknowns(
        free, lambda now: (np.subtract(now.lenses[0].parameters, lens.parameters) * weights, rows)
    )


def _misfit(corners: Sightings, lens: Lens) -> float:
    costs = corners.fitted([lens], guess=False).costs[:, 0] / corners.counts
    return float(np.sqrt(np.nan_to_num(costs, nan=np.inf).clip(0, 100)).mean())


def _error(fit: Fit) -> float:
    return residual_rms([camera_residuals(fit.views, fit.state)])
