"""Camera-to-mocap calibration, after Liu et al. (arXiv 2604.22118), whose equation numbers are cited here.

A board point reaches a camera through `camera_from_mount @ mount_from_body(t) @ body_from_board`, where the
mocap measures the middle transform and the outer two are sought. The *mount* is the rig's tracked body, or
the mocap world for fixed cameras. The *body* is the board's tracked body, or the world for a fixed board.
"""

from dataclasses import dataclass
from math import radians


@dataclass(frozen=True)
class MocapSettings:
    """The thresholds of `p365 calibrate mocap`. Beyond a `warn_*` limit, a result gets a warning.

    `p365 verify` shares those of the poses and the clock.
    """

    # Poses and the clock.
    max_pose_interval_s: float = 0.2  # poses further apart belong to stills, and say nothing in between
    same_instant_s: float = 0.001  # a frame this close to a pose takes it, even beside a gap
    velocity_window_s: float = 0.04  # longer than the mocap's jitter, shorter than a hand's motion
    min_speed_window_s: float = 0.2  # for matching speeds: the PnP pose of a small board is noisy
    same_offset_s: float = 0.02  # candidate offsets this close converge to one answer
    better_offset_ratio: float = 0.5  # a less likely candidate must cut the error to this share
    offset_sigma_s: float = 0.1  # prior on the offset from its first guess
    drift_sigma: float = 2e-4  # prior on the drift, in seconds a second: two quartz oscillators
    clock_tolerance_s: float = 2e-5  # a hand moves 0.02 mm in this time

    # The three stages.
    start_rotations: int = 30  # the paper's; every rotation is within 80 degrees of one
    procrustes_rounds: int = 10  # enough to tell the right basin
    max_start_sightings: int = 150  # a camera, in stages 1 and 2; stage 3 uses them all
    max_iterations: int = 100  # of one solve
    min_cost_decrease: float = 1e-4  # relative; the paper's rule for stopping
    max_rounds: int = 8  # of pairing, rejecting outliers and solving; three are usual
    converged_error_ratio: float = 0.9  # a round that lowers the median error by less is the last
    loss_scale_ratio: float = 4.0  # times a camera's median error: beyond it a point is downweighted
    outlier_ratio: float = 6.0  # likewise: beyond it a sighting is rejected
    min_outlier_px: float = 1.0  # a smaller error is neither, however sharp the rest
    min_typical_error_px: float = 1e-3  # keeps the weights finite for noiseless data
    lens_sigma_px: float = 10.0  # prior on a lens parameter, as the shift that it gives the board's image
    focal_sigma_px: float = 1000.0  # the same for a focal length, which is left nearly free
    max_print_scale_error: float = 0.01  # more is a wrong boards file, which is reported and not absorbed
    jackknife_folds: tuple[int, int] = (12, 4)  # a camera: for errors that last seconds, and much of the take

    # Judging.
    min_sightings: int = 3  # a camera: two relative motions are the least for a hand-eye transform
    min_swing_deg: float = 3.0  # RMS of every direction on the board, or its offset is unobservable
    max_median_error_rad: float = radians(0.5)  # beyond this and the next, the poses are not the board's
    max_median_error_px: float = 2.0
    warn_rms_ratio: float = 3.0  # times the PnP error; beyond this and the next, something is loose
    warn_rms_px: float = 1.0
    warn_position_sigma_m: float = 0.005
    max_position_sigma_m: float = 0.05
    warn_rotation_sigma_rad: float = radians(0.3)  # 5 mm at a metre
    max_rotation_sigma_rad: float = radians(3)
    warn_unpaired_share: float = 0.05  # of the sightings; a few always lie beyond the poses' ends
    warn_scale_error: float = 0.005  # between the mocap's and the images' distances: a misprinted board
    min_scale_correlation: float = 0.99  # below it the two paths differ by more than a scale


SETTINGS = MocapSettings()
