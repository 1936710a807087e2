"""A stitched 360 video, whose two hemispheres were seen from two centres.

Each hemisphere is taken for the fisheye that it came from, so that self-calibration can fit its centre and
its small corrections, and test them on held-out stretches. The points are then moved to where one camera at
the sphere's centre would have seen them, and all later steps see that camera alone.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints, subsample
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import Problem
from p365_gt.mapping.bundle import board_factors
from p365_gt.mapping.calibration.error_budget import SystematicErrors
from p365_gt.mapping.calibration.model import default_lens_covariance
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.solve import MapSolution, solve_map
from p365_gt.motion.bundle import Shutters
from p365_gt.motion.calibration import solve_calibrated
from p365_gt.observations.indexing import chunks
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.pipeline.lenses.linearised import LeastSquares, LinearModel, sampled
from p365_gt.pipeline.lenses.models import equidistant
from p365_gt.pipeline.lenses.path_error import PathError
from p365_gt.pipeline.lenses.settings import SETTINGS

_MIN_EDGES = 16  # that a part of a board needs for a pose of its own
_SIDES = np.array([1, -1])  # the sign of a ray along the axis, in each hemisphere


@dataclass(frozen=True, eq=False)
class Stitching:
    """Two hemispheres about `axis` (3,), in the frame of the `sphere`'s lens.

    `ideal` are the fisheyes that a single centre would give, and `calibration` has them as they were solved.
    Points within `band` radians of the seam are not used. `fisheye_readout` is in seconds, if it is the
    fisheyes' rows that were exposed in turn.
    """

    sphere: Lens
    axis: Floats
    band: float
    ideal: tuple[Camera, ...]
    calibration: SelfCalibration
    fisheye_readout: float = 0.0

    @property
    def sphere_from_lens(self) -> Floats:
        """The solved fisheyes' poses (2, 4, 4). The sphere lies midway, and has their mean orientation."""
        solved = self.calibration.state.rig_from_camera
        change = poses.log(solved[1] @ poses.invert(self.ideal[1].rig_from_camera))
        return np.asarray(poses.exp(-change / 2) @ solved)

    @property
    def baseline(self) -> Floats:
        """From the second centre to the first (3,), in metres."""
        return np.asarray(np.subtract(*self.sphere_from_lens[:, :3, 3]))

    @property
    def misfit(self) -> float:
        """The median over the sightings of what they disagree with the solved poses, in square pixels."""
        solution = self.calibration.evidence.solution
        boards = solution.problem.family(BoardFactors)
        return float(np.median(solution.squares(boards)[:, 0] * boards.sigmas**2))

    @property
    def summary(self) -> dict[str, Any]:
        """The summary's `stitching`."""
        baseline, band = float(np.linalg.norm(self.baseline)), round(float(np.degrees(self.band)), 3)
        return {"baseline": baseline, "axis": self.axis.tolist(), "band_deg": band}

    @property
    def error(self) -> PathError:
        """What the hemispheres' own uncertainty does to the path of the sphere's centre."""
        errors, evidence = SystematicErrors(self.calibration), self.calibration.evidence
        modes = np.hstack([errors.modes["lens"], errors.modes["rig"]])
        second = (
            poses.adjoint(self.ideal[1].rig_from_camera)
            @ modes[evidence.layout.global_columns("rig_from_camera")[1]]
        )
        return PathError.of("stitching", errors.frame_twists(modes) + second / 2, evidence.solution.state)

    def outside_band(self, sightings: Sightings) -> Sightings:
        """Packed sightings without their points along the seam."""
        return _parts(sightings, np.abs(_seam_angles(sightings, self.sphere, self.axis)) > self.band)

    def compensated(self, sightings: Sightings) -> Sightings:
        """With each point moved by its parallax. That takes its range, which improves with each round."""
        rays = self.sphere.unproject(sightings.points[:, 2:])
        centres, sides = np.empty_like(rays), (rays @ self.axis < 0).astype(int)
        solved = zip(self.ideal, self.calibration.state.lenses, self.sphere_from_lens, strict=True)
        for side, (ideal, lens, pose) in enumerate(solved):
            pixels = ideal.lens.project(rays[sides == side] @ ideal.rig_from_camera[:3, :3])
            rays[sides == side], centres[sides == side] = lens.unproject(pixels) @ pose[:3, :3].T, pose[:3, 3]
        for _ in range(SETTINGS.parallax_rounds):
            ranges = np.linalg.norm(_in_camera(sightings) - centres, axis=1, keepdims=True)
            points = sightings.points.copy()
            points[:, 2:] = self.sphere.project(centres + ranges * rays)
            sightings = replace(sightings, points=points).fitted([self.sphere], guess=True)
        return sightings


def unstitch(
    sequence: SightingSequence, boards: BoardSet, readout: float | None = None
) -> tuple[SightingSequence, Stitching | None]:
    """The sequence as seen from one centre, and the stitching that was taken out, if there was any.

    `readout` is the user's, in seconds.
    """
    sightings = sequence.sightings
    if len(sequence.cameras) > 1 or sequence.lenses[0].model != "equirect":
        return sequence, None
    runs = np.unique(sightings.frames, return_inverse=True)[1] // SETTINGS.stitching_run_frames
    chosen = np.isin(runs, subsample(int(runs.max(initial=0)) + 1, SETTINGS.stitching_runs))
    try:
        stitching = _fit(replace(sequence, sightings=_packed(sightings[chosen])), boards, readout)
    except UnsolvableError:  # the sample may be too sparse; the whole recording then says what is wrong
        return sequence, None
    if stitching is None:
        return sequence, None
    blocks = (_packed(sightings[np.arange(len(sightings))[rows]]) for rows in chunks(len(sightings)))
    moved = concatenate([stitching.compensated(stitching.outside_band(block)) for block in blocks])
    sequence = replace(sequence, sightings=moved)
    if stitching.fisheye_readout:  # all later steps take the sphere's rows to be exposed in turn
        with suppress(UnsolvableError):
            shifts = _row_time_shifts(sequence, boards, stitching, readout or stitching.fisheye_readout)
            moved = replace(moved, points=moved.points - shifts).fitted(sequence.lenses, guess=True)
    return replace(sequence, sightings=moved), stitching


def _fit(sample: SightingSequence, boards: BoardSet, readout: float | None) -> Stitching | None:
    """A rolling shutter and two centres mimic each other in part, so they are fitted together.

    The fisheyes' rows are taken to be exposed in turn, or else the sphere's rows, whichever fits better.
    """
    is_rolling = (sample.cameras[0].readout if readout is None else readout) != 0
    if _search_seam(solve_map(sample, boards, SiteConstraints())) is None:  # the cheap test comes first
        return None
    axis = _search_seam(
        solve_calibrated(sample, boards, SiteConstraints(), Shutters.given(sample, readout)).solved
    )
    if axis is None or (first := _fit_hemispheres(sample, boards, axis, None if is_rolling else 0.0)) is None:
        return None
    first = _with_seam(first, sample.sightings)
    raw = first.outside_band(sample.sightings)
    shifts = _row_time_shifts(replace(sample, sightings=first.compensated(raw)), boards, first, readout)
    if not shifts.any():
        return first
    retimed = replace(sample, sightings=replace(raw, points=raw.points + shifts))
    by_fisheye, by_sphere = (_fit_hemispheres(each, boards, first.axis, None) for each in (sample, retimed))
    if by_fisheye:
        by_fisheye = replace(by_fisheye, fisheye_readout=float(by_fisheye.calibration.state.readouts.mean()))
    best = min(filter(None, (by_fisheye, by_sphere)), key=lambda fit: fit.misfit, default=first)
    return replace(best, band=first.band)


def _row_time_shifts(
    single: SightingSequence, boards: BoardSet, stitching: Stitching, readout: float | None
) -> Floats:
    """What takes each point (n, 4) from the time of its row on the sphere to that of its row in its fisheye.

    `single` is seen from one centre. The shifts are zero unless it has a shutter that rolls along the rows.
    """
    calibrated = solve_calibrated(single, boards, SiteConstraints(), Shutters.given(single, readout))
    to_middle_row = calibrated.sequence.sightings.points - calibrated.rolling_points
    pixels, middle = single.sightings.points[:, 2:], stitching.sphere.known_size[1] / 2 - 0.5
    rays = stitching.sphere.unproject(pixels)
    front, back = (each.lens.project(rays @ each.rig_from_camera[:3, :3])[:, 1] for each in stitching.ideal)
    on_sphere, on_fisheye = pixels[:, 1] - middle, np.where(rays @ stitching.axis > 0, front, back) - middle
    shares = (on_sphere - on_fisheye) * on_sphere / (on_sphere**2 + 1)  # finite on the middle row
    return np.asarray(shares[:, None] * to_middle_row * (not calibrated.shutters.sideways.any()))


def _fit_hemispheres(
    sample: SightingSequence, boards: BoardSet, axis: Floats, readout: float | None
) -> Stitching | None:
    """The two hemispheres, if they predict held-out stretches better, and lie as two lenses can."""
    sphere, sightings = sample.lenses[0], sample.sightings
    ideal, angles = _fisheyes(sphere, axis, readout), _seam_angles(sightings, sphere, axis)
    halves = [
        _in_fisheye(_parts(sightings, sign * angles > SETTINGS.fitted_band_rad), sphere, camera, index)
        for index, (sign, camera) in enumerate(zip(_SIDES, ideal, strict=True))
    ]
    pair = replace(sample, cameras=ideal, sightings=concatenate(halves).fitted([c.lens for c in ideal], True))
    calibration = solve_calibrated(
        pair, boards, SiteConstraints(refine_intrinsics=True), Shutters.given(pair, None)
    ).calibration
    stitching = Stitching(sphere, axis, 0.0, ideal, calibration)
    length = float(stitching.baseline @ axis)
    predicts = any(part.block == "rig_from_camera" for part in calibration.evidence.selected((), ()))
    if not predicts or length < SETTINGS.min_baseline_m:
        return None
    return stitching


def _search_seam(solved: MapSolution) -> Floats | None:
    """The axis (3,) of the hemispheres whose own poses would explain most of a single centre's residual.

    None if the best would explain little.
    """
    sample = sampled(solved.observed, _with_every_sighting(solved), SETTINGS.seam_frames)
    factors = board_factors(solved.observed, sample)
    linear = LinearModel(
        Solution.at_start(Problem(sample, {"world_from_rig": True, "world_from_board": True}, [factors]))
    )
    nuisance, by_pose = LeastSquares(linear.design), linear.batch.jacobian("world_from_rig")
    residuals = nuisance.unexplained(linear.residuals)
    seen = _packed(factors.sightings[factors.indices])
    rays, starts = sample.lenses[0].unproject(seen.points[:, 2:]), seen.spans[:, 0]

    ranges = np.linalg.norm(seen.camera_from_board[:, 0, :3, 3], axis=1)[:, None, None]

    def share_left(axis: Floats) -> float:
        heights = rays @ axis  # a board across the seam gets a side between -1 and 1
        sides = np.add.reduceat(heights, starts) / np.add.reduceat(np.abs(heights), starts)
        along = by_pose[..., 3:] @ axis[:, None]  # a stitcher undoes the parallax at one range
        columns = np.concatenate([by_pose[..., :3], along, along * ranges], 2)
        design = nuisance.unexplained((sides[:, None, None] * columns).reshape(-1, 5))
        normal = design.T @ design + 1e-6 * np.diag(np.square(columns).sum((0, 1)))
        score = design.T @ residuals
        return float(1 - score @ np.linalg.solve(normal, score) / max(residuals @ residuals, 1e-9))

    start = min(_candidate_axes(), key=share_left)
    if share_left(start) > 1 - SETTINGS.min_seam_share:
        return None
    return _best_axis_near(start, share_left)


def _candidate_axes() -> Floats:
    """Unit vectors (n, 3): a Fibonacci lattice on half the sphere, and a finer ring for upright seams."""
    shares = np.arange(SETTINGS.seam_directions) / SETTINGS.seam_directions
    turns, radii = np.arange(len(shares)) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - shares**2)
    lattice = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), shares])
    return np.vstack([np.column_stack([np.sin(np.pi * shares), 0 * shares, np.cos(np.pi * shares)]), lattice])


def _with_every_sighting(solved: MapSolution) -> MapEstimate:
    """With one instance of each board, and no outliers: a single centre may reject a whole hemisphere."""
    estimate, sightings = solved.estimate.copy(), solved.observed.sightings
    most_seen = np.full(len(solved.observed.boards), -1)
    for instance in np.argsort(estimate.instance_counts)[-np.count_nonzero(estimate.instance_counts) :]:
        most_seen[estimate.instances[instance].board] = instance
    is_posed = estimate.frame_counts(sightings)[sightings.frames] > 0
    return replace(estimate, assigned=np.where(is_posed, most_seen[sightings.boards], -1))


def _best_axis_near(start: Floats, cost: Callable[[Floats], float]) -> Floats:
    """The unit vector (3,) of least cost, by Nelder and Mead's method."""
    tangents = np.linalg.svd(start[None])[2][1:]

    def axis(step: Floats) -> Floats:
        return np.asarray((start + step @ tangents) / np.hypot(1, np.linalg.norm(step)))

    simplex, tolerance = SETTINGS.fitted_band_rad / 2 * np.eye(3, 2), SETTINGS.band_step_rad / 5
    options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": np.inf}
    best = scipy.optimize.minimize(
        lambda step: cost(axis(step)), [0, 0], method="Nelder-Mead", options=options
    )
    return axis(best.x)


def _fisheyes(sphere: Lens, axis: Floats, readout: float | None) -> tuple[Camera, ...]:
    """Two equidistant lenses of the sphere's resolution, upright and back to back along `axis`."""
    side = sphere.known_size[0] // 2
    lens, down = equidistant((side, side), sphere.focal), np.array([1e-6, 1, 0])  # never along the axis
    right = np.cross(down, axis) / np.linalg.norm(np.cross(down, axis))
    rotations = [np.column_stack([sign * right, np.cross(axis, right), sign * axis]) for sign in _SIDES]
    covariance = np.diag(np.repeat([SETTINGS.hemisphere_sigma_rad, SETTINGS.baseline_sigma_m], 3) ** 2)
    return tuple(
        Camera(name, lens, poses.compose(rotation), None, readout, default_lens_covariance(lens), covariance)
        for name, rotation in zip(("front", "back"), rotations, strict=True)
    )


def _in_fisheye(sightings: Sightings, sphere: Lens, fisheye: Camera, index: int) -> Sightings:
    """The sightings as camera `index`'s. An edge's normal is mapped so that its residual stays the same."""
    rotation, points, normals = fisheye.rig_from_camera[:3, :3], sightings.points.copy(), sightings.normals
    rays = sphere.unproject(points[:, 2:])
    points[:, 2:] = fisheye.lens.project(rays @ rotation)
    if len(normals):
        by_pixel = (
            sphere.point_jacobian(rays)
            @ rotation
            @ np.linalg.pinv(fisheye.lens.point_jacobian(rays @ rotation))
        )
        normals = (normals[:, None] @ by_pixel)[:, 0].astype(np.float32)
    return replace(
        sightings,
        points=points,
        normals=normals,
        cameras=np.full(len(sightings), index),
        camera_from_board=poses.invert(fisheye.rig_from_camera) @ sightings.camera_from_board,
    )


def _with_seam(stitching: Stitching, sightings: Sightings) -> Stitching:
    """With the seam at which the boards across it fit best, and the band in which points fit clearly worse.

    A stitcher blends or warps a band along the seam, and an edge there may be measured on the wrong side.
    """
    sphere = stitching.sphere
    angles = np.abs(_seam_angles(sightings, sphere, stitching.axis))
    near = np.flatnonzero(np.minimum.reduceat(angles, sightings.spans[:, 0]) < SETTINGS.fitted_band_rad / 2)
    if len(near):
        across = _packed(sightings[near[subsample(len(near), SETTINGS.seam_sightings)]])
        axis = _best_axis_near(
            stitching.axis, lambda axis: np.nansum(np.sqrt(_errors(replace(stitching, axis=axis), across)))
        )
        stitching = replace(stitching, axis=axis)
    angles, errors = np.abs(_seam_angles(sightings, sphere, stitching.axis)), _errors(stitching, sightings)
    steps = np.minimum(angles, SETTINGS.fitted_band_rad) // SETTINGS.band_step_rad
    levels = {step: np.nanquantile(errors[steps == step], 0.75) for step in np.unique(steps)}
    poor = [step for step, level in levels.items() if level > SETTINGS.band_error_ratio * levels[steps.max()]]
    return replace(stitching, band=float((max(poor, default=-1) + 2) * SETTINGS.band_step_rad))


def _errors(stitching: Stitching, sightings: Sightings) -> Floats:
    """Each compensated point's distance (points,) in pixels from where its board's own pose puts it."""
    moved = stitching.compensated(sightings)
    offsets = stitching.sphere.project(_in_camera(moved)) - moved.points[:, 2:]
    errors = np.linalg.norm(offsets, axis=1)
    if not len(moved.normals):
        return np.asarray(errors)
    return np.asarray(np.where(moved.normals.any(1), np.abs((offsets * moved.normals).sum(1)), errors))


def _seam_angles(sightings: Sightings, sphere: Lens, axis: Floats) -> Floats:
    """Each point's signed angle (points,) from the seam, in radians."""
    return np.asarray(np.arcsin((sphere.unproject(sightings.points[:, 2:]) @ axis).clip(-1, 1)))


def _in_camera(sightings: Sightings) -> Floats:
    """Each point (points, 3) of packed sightings, by its board's own pose."""
    camera_from_board = np.repeat(sightings.camera_from_board[:, 0, :3], sightings.counts, 0)
    return np.asarray(
        (camera_from_board[..., :2] @ sightings.points[:, :2, None])[..., 0] + camera_from_board[..., 3]
    )


def _packed(sightings: Sightings, rows: Ints | None = None, counts: Ints | None = None) -> Sightings:
    """With points of their own, in order: all that they have, or `counts` (n,) each from these `rows`."""
    if rows is None or counts is None:
        rows, counts = sightings.rows(np.arange(len(sightings))), sightings.counts
    normals, stops = sightings.normals[rows if len(sightings.normals) else []], np.cumsum(counts)
    return replace(
        sightings,
        points=sightings.points[rows],
        normals=normals,
        spans=np.column_stack([stops - counts, stops]),
    )


def _parts(sightings: Sightings, kept: Bools) -> Sightings:
    """Packed sightings with only the `kept` (points,) edges and whole markers, if enough of them remain."""
    owners = np.repeat(np.arange(len(sightings)), sightings.counts)
    kept, is_corner = kept.copy(), sightings.has_marker_corners[owners]
    kept[is_corner] = np.repeat(kept[is_corner].reshape(-1, 4).all(1), 4)
    counts = np.bincount(owners[kept], minlength=len(sightings))
    is_enough = counts >= np.minimum(
        np.maximum(SETTINGS.min_part_share * sightings.counts, _MIN_EDGES), sightings.counts
    )
    parts = _packed(sightings[is_enough], np.flatnonzero(kept & is_enough[owners]), counts[is_enough])
    return replace(parts, markers=np.where(parts.aligned, parts.markers, parts.counts // 4))
