"""The thresholds by which a result is judged. Importing this is cheap."""

from dataclasses import dataclass

from p365_core.runtime.errors import InputError

DEFAULT_MAX_SIGMA = 0.05  # metres


@dataclass(frozen=True)
class ResultSettings:
    """A field's unit ends its name; the others are ratios. Beyond a `max_` or `min_`, the user is warned."""

    significant_sigmas: float = 3.0  # a board's move, a lens shift or a tilt below this may be noise

    # The fit.
    max_reprojection_px: float = 1.0
    max_variance_factor: float = 8.0  # beyond it, boards disagree by far more than their noise
    max_halves_ratio: float = 4.0  # the split-half error over what the covariances predict
    max_outlier_share: float = 0.1  # of the sightings of mapped boards
    max_marker_scale_error: float = 0.02  # of a marker's size against the markers' spacing
    min_marker_inlier_share: float = 0.8  # of the markers, which must fit the rest of their board
    max_lens_shift_m: float = 0.001  # of the poses, under a lens that fits better
    max_lens_change: float = 0.03  # of the focal length, over a tenth of the image: six typical errors
    max_lens_sigma: float = 0.002  # of a refined focal length or centre, over the focal length

    # The user's measurements.
    max_print_scale_error: float = 0.01
    max_distance_sigmas: float = 4.0
    max_plane_sigmas: float = 8.0  # of a board's RMS height above its shared plane
    flat_survey_ratio: float = 0.02  # thickness over length, below which a mirror image fits too
    level_survey_deg: float = 20.0  # cameras above a survey that is this level are the usual case

    # The IMU and other sensors.
    max_imu_noise_factor: float = 30.0  # over the stated noise; vibration alone can give ten
    max_share_without_imu: float = 0.05  # of the posed frames
    max_tilt_deg: float = 2.0  # of a saved map's or a survey's z axis from up
    interpolation_step_s: float = 0.25  # another sensor gets no pose between frames further apart


RESULTS = ResultSettings()


def check_max_sigma(max_sigma: float) -> None:
    """Refuse a `--max-sigma` that is no positive length."""
    if not 0 < max_sigma < 1000:
        raise InputError.at(
            "--max-sigma", f"{max_sigma} is not a usable length", "Give metres, such as 0.01."
        )
