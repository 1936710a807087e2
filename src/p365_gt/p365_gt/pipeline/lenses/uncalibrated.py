"""Tracking a video or photos without a calibration: the boards themselves give the lens and its model."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from p365_capture.recordings.recording import Recording, open_recording
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens, centred_lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import VarianceUpdate
from p365_gt.estimator.problem import ColumnLayout
from p365_gt.estimator.resampling import Quadratic, fold_quadratics, held_out_cost
from p365_gt.estimator.state import BlockKind
from p365_gt.frontend.tracker import track_part
from p365_gt.mapping.bundle import board_factors
from p365_gt.mapping.calibration.model import default_lens_covariance
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.bundle import Shutters
from p365_gt.motion.calibration import solve_calibrated
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.pipeline.lenses.corners import marker_finder
from p365_gt.pipeline.lenses.fitting import LensFit, adjust_lens, initial_lens, is_equirectangular
from p365_gt.pipeline.lenses.linearised import sampled
from p365_gt.pipeline.lenses.models import convert_lens, off_axis_angles, projection_difference
from p365_gt.pipeline.lenses.settings import SETTINGS

_MODELS = ("pinhole", "kannala_brandt", "fisheye62")  # in order of preference
_ADVICE = (
    "Give a calibration with --camera, or film again: tilt and turn the camera over the boards, so that they "
    "pass through every part of the image."
)


def track_uncalibrated(path: Path, unknown: Rig, boards: BoardSet) -> SightingSequence:
    """The recording's sightings, with a lens that is still to be refined together with the final poses.

    Marker corners give a first lens. Tracking and fitting then alternate, since a better lens lets the
    tracker reach further. Raises UnsolvableError if the recording does not determine a lens.
    """
    camera = unknown.cameras[0]
    lens = _first_lens(_search(open_recording(path, unknown), boards), camera, boards)
    for _ in range(SETTINGS.max_tracking_passes):
        sequence = track_part(open_recording(path, Rig((camera.with_lens(lens),))), boards)[0]
        sequence = replace(sequence, cameras=(replace(sequence.cameras[0], topic=None),))
        if lens.model == "equirect":
            break
        sequence, rays = with_fitted_lens(sequence, boards)
        tracked_with, lens = lens, sequence.lenses[0]
        shifts = projection_difference(lens, tracked_with, rays, np.ones(len(rays), bool))
        if (np.linalg.norm(shifts, axis=1) < SETTINGS.retrack_shift_px).mean() >= SETTINGS.retrack_near_share:
            break
    return sequence


def _search(recording: Recording, boards: BoardSet) -> Sightings:
    """Corners in an even sample of the images, which is made denser if few of them show a board."""
    find, stride = (
        marker_finder(boards),
        (recording.length or SETTINGS.assumed_frames) // SETTINGS.marker_images,
    )
    for step in dict.fromkeys((max(stride, 1), max(stride // SETTINGS.denser_search, 1))):
        frames = progress(recording.frames(), f"Searching {recording.path.name}", recording.length)
        views = [found for frame in islice(frames, 0, None, step) if len(found := find(frame.images[0]))]
        if len(views) >= SETTINGS.marker_images / 3:
            break
    if not views:
        raise UnsolvableError(
            "No board was found in the recording. Check the dictionary, ids and layout in the boards file."
        )
    return concatenate([replace(view, frames=view.frames + number) for number, view in enumerate(views)])


def _first_lens(corners: Sightings, camera: Camera, boards: BoardSet) -> Lens:
    """From each board alone, and then from their map, which is often good enough to track only once."""
    sphere = Lens("equirect", (), camera.lens.size)
    if is_equirectangular(corners, sphere):
        return sphere
    lens, count = initial_lens(corners, sphere.known_size, None, None), int(corners.frames.max()) + 1
    corners = corners.fitted([lens], guess=False)
    corners = corners[np.isfinite(corners.costs[:, 0])]
    views = SightingSequence(
        (camera.with_lens(lens),), SECOND * np.arange(count), count, corners, timed=False
    )
    with suppress(UnsolvableError):  # so few views may not tell what all of them do
        lens = _calibrated(views, boards).estimate.lenses[0]
    return lens


def _calibrated(sequence: SightingSequence, boards: BoardSet) -> MapSolution:
    """The self-calibrated map. The lens is expected to be centred, and to have only radial distortion."""
    first = sequence.lenses[0]
    centred = centred_lens(first.model, first.focal, first.known_size)
    radial = np.where(np.char.startswith(first.parameter_names, "k"), first.parameters, centred.parameters)
    start = _with_lens(sequence, replace(first, parameters=tuple(radial)))
    return solve_calibrated(
        start, boards, SiteConstraints(refine_intrinsics=True), Shutters.given(start, None)
    ).solved


def with_fitted_lens(sequence: SightingSequence, boards: BoardSet) -> tuple[SightingSequence, Floats]:
    """The sequence with the lens that predicts it best, and rays (n, 3) along which boards were seen.

    The models are compared once the shutter and the sheets' shapes are taken out, which would hide the
    difference. The lens is given a covariance so wide that these sightings do not count twice.
    """
    solved = _calibrated(sequence, boards)
    fit = _best_model(solved)
    normals = solved.estimate.camera_from_nominal(solved.observed.sightings, solved.estimate.used)[:, :3, 2]
    if np.percentile(off_axis_angles(np.abs(normals)), 90) < SETTINGS.min_tilt_rad / 2:
        raise UnsolvableError(  # noise passes for tilt, so the covariance would not show this
            "This recording does not determine the lens: the camera faces the boards squarely throughout, "
            f"which cannot tell the focal length from the distance. {_ADVICE}"
        )
    return _with_lens(sequence, convert_lens(solved.estimate.lenses[0], fit.lens.model, fit.rays)), fit.rays


def _with_lens(sequence: SightingSequence, lens: Lens) -> SightingSequence:
    """With a lens of which little is known, except that pixels are square."""
    covariance = SETTINGS.unknown_lens_factor**2 * default_lens_covariance(lens)
    focals = np.array(lens.parameters[:2])
    covariance[:2, :2] = np.outer(focals, focals) * (
        SETTINGS.unknown_focal_sigma**2 + SETTINGS.pixel_aspect_sigma**2 * np.eye(2)
    )
    camera = sequence.cameras[0].with_lens(lens, covariance)
    return replace(sequence, cameras=(camera,), sightings=sequence.sightings.fitted([lens], guess=True))


def _best_model(solved: MapSolution) -> LensFit:
    """The fit of the first model whose error on held-out stretches is about as low as any other's."""
    estimate = sampled(solved.observed, solved.estimate, SETTINGS.max_views)
    factors = board_factors(solved.observed, estimate)
    frames, rows = np.unique(factors.frames, return_inverse=True)
    state = replace(estimate, world_from_rig=estimate.world_from_rig[frames])
    first = adjust_lens(replace(factors, frames=rows), state)
    held = replace(first.factors, variance_update=VarianceUpdate.HELD)  # so that the costs compare
    fits = [
        adjust_lens(held, replace(first.solution.state, lenses=[convert_lens(first.lens, model, first.rays)]))
        for model in _MODELS[int(_is_fisheye(first)) :]
    ]
    costs = np.array([_held_out_chi2(fit) for fit in fits])
    return fits[int(np.argmax(costs <= (1 + SETTINGS.min_model_gain) * costs.min() + len(rows)))]


def _is_fisheye(fit: LensFit) -> bool:
    """Whether the lens sees too far for a pinhole, even if the boards kept to the middle of the image.

    Then its image is two focal lengths wide, and grows with a ray's angle more than with its tangent.
    """
    lens, angles = fit.lens, off_axis_angles(fit.rays)
    angle, ray = angles.max(), fit.rays[angles.argmax()]
    radius = np.linalg.norm(lens.project(ray) - lens.principal_point) / lens.focal
    is_wide = max(lens.known_size) > 2 * lens.focal and radius < (angle + np.tan(angle)) / 2
    return bool(is_wide or angle > SETTINGS.max_pinhole_angle_rad)


def _held_out_chi2(fit: LensFit) -> float:
    """The sum over stretches of time of each one's chi-square, with the lens that the others give."""
    solution, frames = fit.solution, fit.factors.frames
    layout = ColumnLayout(solution.state, solution.problem.free)
    is_lens = np.isin(range(layout.global_size), layout.global_columns("lenses"))
    is_map = layout.is_free(BlockKind.GLOBAL) & ~is_lens
    count = frames.max() + 1
    offsets = np.linspace(0, count, min(CALIBRATION.folds, count) + 1).round().astype(int)
    folds, _ = fold_quadratics(solution, [fit.factors], offsets)
    prior = solution.normal_equations(solution.problem.factors[1:])
    joint = sum(folds, Quadratic(prior.global_hessian, prior.global_gradient))
    whole = joint.marginalised(is_lens, is_map)
    parts = [whole - (joint - fold).marginalised(is_lens, is_map) for fold in folds]
    return solution.cost + float(held_out_cost(whole, parts, np.ones(is_lens.sum(), bool)).sum())


def check_found_lens(camera: Camera, calibration: SelfCalibration) -> None:
    """Warn if the recording determines its lens poorly. Raises UnsolvableError if it hardly does."""
    lens, evidence = camera.lens, calibration.evidence
    if lens.model == "equirect":
        return
    sigma = np.sqrt(evidence.block_covariances("lenses")[0, 0, 0]) / lens.focal
    cause = f"leaves the focal length uncertain by {sigma:.1%}. {_ADVICE}"
    if not sigma < SETTINGS.max_focal_sigma:
        raise UnsolvableError(f"This recording does not determine the lens: it {cause}")
    if sigma > SETTINGS.warn_focal_sigma:
        warn("focal_length_uncertain", f"No calibration was given, and this recording {cause}")
