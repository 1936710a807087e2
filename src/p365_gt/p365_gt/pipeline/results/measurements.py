"""How a solution agrees with the user's measurements: distances, shared planes and a survey.

`p365 gt` and `p365 reconstruct` both use these for their summary and their warnings.
"""

from typing import Any

import numpy as np

from p365_core.runtime.warnings import warn
from p365_gt.mapping.bundle import BundleModel
from p365_gt.mapping.model.constraints import ControlPoints
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.pipeline.results.names import name_boards
from p365_gt.pipeline.results.settings import RESULTS

_MAX_NAMED_MARKERS = 10  # that get a warning of their own


def distances_summary(model: BundleModel, estimate: MapEstimate) -> list[dict[str, Any]]:
    """The summary's `distances`: each measured length beside the solved one, in metres."""
    if (distances := model.distances) is None or distances.names is None:
        return []
    columns = distances.names, distances.lengths, distances.solved_lengths(estimate)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [{"between": name, "measured": measured, "solved": solved} for name, measured, solved in rows]


def survey_summary(estimate: MapEstimate) -> dict[str, Any] | None:
    """The summary's `survey`, or None without one. A `residual` is solved minus surveyed, in metres."""
    if (control := estimate.control_points) is None:
        return None
    rows, _, positions = estimate.locate(control, only_trusted=False)
    residuals, trusted = positions - control.positions[rows], control.trusted[rows]
    points = zip(
        rows.tolist(), control.sigmas[rows].tolist(), residuals.tolist(), trusted.tolist(), strict=True
    )
    return {
        "used": int(trusted.sum()),
        "residual_rms": float(np.sqrt(np.mean((residuals[trusted] ** 2).sum(1)))),
        "sigma_factor": control.sigma_factor,
        "disagreeing_markers": np.unique(control.markers[rows[~trusted]]).tolist(),
        "unmapped_markers": np.setdiff1d(control.markers, control.markers[rows]).tolist(),
        "points": [
            {"point": control.names[row], "sigma": sigma, "residual": residual, "used": used}
            for row, sigma, residual, used in points
        ],
    }


def warn_of_measurements(model: BundleModel, estimate: MapEstimate) -> None:
    """Warn of an unlikely print scale, and of each measurement that the solution does not meet."""
    if model.frees_scale and abs(estimate.print_scale - 1) > RESULTS.max_print_scale_error:
        warn(
            "print_scale",
            f"By the measurements, the boards were printed at {estimate.print_scale:.1%} of their size. "
            "Measure their rulers, and check the unit of the measurements.",
        )
    if (distances := model.distances) is not None and distances.names is not None:
        residuals = distances.solved_lengths(estimate) - distances.lengths
        for row in np.flatnonzero(np.abs(residuals) > RESULTS.max_distance_sigmas * distances.sigmas):
            error = f"{1000 * residuals[row]:+.0f} mm off its measurement"
            warn(
                "distance_disagrees",
                f"The distance from {distances.names[row]} is {error}. Measure it again.",
            )
    if (planes := model.coplanarity) is not None:
        heights = np.sqrt(np.square(planes.corners_in_plane(estimate)[..., 2]).mean(1))
        if len(outliers := np.unique(planes.boards[heights > RESULTS.max_plane_sigmas * planes.sigma])):
            boards = name_boards(sorted(estimate.instance_boards[outliers]))
            warn("board_off_plane", f"{boards}: not in the shared plane, and so only loosely held to it.")
    if (control := estimate.control_points) is not None:
        _warn_of_survey_errors(estimate, control)
        _warn_of_flat_survey(estimate, control)


def _warn_of_survey_errors(estimate: MapEstimate, control: ControlPoints) -> None:
    rows, _, positions = estimate.locate(control, only_trusted=False)
    errors, outliers = np.linalg.norm(positions - control.positions[rows], axis=1), ~control.trusted[rows]
    markers = np.unique(control.markers[rows[outliers]]).tolist()
    for marker in markers[:_MAX_NAMED_MARKERS]:
        worst = int((errors * (outliers & (control.markers[rows] == marker))).argmax())
        warn(
            "survey_outlier",
            f"The survey disagrees with the images about {control.names[rows[worst]]}, by "
            f"{1000 * errors[worst]:.0f} mm, so that measurement is not used. "
            "Measure it again, and check its id.",
        )
    if others := ", ".join(map(str, markers[_MAX_NAMED_MARKERS:])):
        warn("survey_outlier", f"It disagrees about these markers too: {others}.")
    if control.sigma_factor > 1:
        warn(
            "survey_noisy",
            f"The surveyed points stray from the images by {control.sigma_factor:.1f} times their sigma, "
            "and the covariances allow for that. Check the sigmas in the survey, and the calibration.",
        )


def _warn_of_flat_survey(estimate: MapEstimate, control: ControlPoints) -> None:
    """A flat survey's mirror image fits too, upside down. Cameras above a level one are taken as right."""
    rows = estimate.locate(control)[0]
    variances, axes = np.linalg.eigh(np.cov(control.positions[rows].T))
    thickness, _, length = np.sqrt(variances.clip(0))
    noise = control.sigma_factor * np.median(control.sigmas[rows])
    is_flat = thickness < max(RESULTS.flat_survey_ratio * length, 2 * noise)
    to_cameras = np.nanmean(estimate.world_from_rig[:, :3, 3], 0) - control.positions[rows].mean(0)
    normal = axes[:, 0] * (1 if to_cameras @ axes[:, 0] >= 0 else -1)
    if is_flat and normal[2] < np.cos(np.radians(RESULTS.level_survey_deg)):
        direction = ", ".join(f"{value:.2f}" for value in normal.round(2) + 0.0)
        warn(
            "survey_flat",
            "The surveyed points lie in one plane, so their mirror image would fit as well. The cameras come "
            f"out on its side towards ({direction}). If they were on the other, the survey's axes are "
            "left-handed: negate one. A surveyed point off that plane settles it.",
        )
