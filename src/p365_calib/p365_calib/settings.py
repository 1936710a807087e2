"""The thresholds of lens, rig and mocap calibration, each with its unit and its reason.

A `warn_*` limit gives a warning when it is passed, and the `max_*` or `min_*` beside it refuses the result.
"""

from dataclasses import dataclass
from math import radians


@dataclass(frozen=True)
class IntrinsicsSettings:
    """Thresholds of `p365 calibrate intrinsics`."""

    # Finding corners, and a first lens.
    marker_images: int = 24  # enough for a first lens, after which the tracker reads every image
    chessboard_images: int = 80  # more, since a chessboard has no tracker
    search_width_px: int = 1400  # larger images are reduced for speed; markers get twice this
    max_corner_reach: float = 1.05  # times --image-size: corners beyond it come from a larger image
    max_start_sightings: int = 300  # for the first lens
    search_points: int = 600  # on which each focal length is tried, since each costs a PnP of them all
    min_search_sightings: int = 8  # however many points they have
    max_pnp_error_px: float = 10.0  # a sighting counts as no worse, so that a misread one cannot decide
    max_pinhole_angle_rad: float = radians(80)  # from the axis; the projection diverges at 90 degrees
    pinhole_rms_ratio: float = 1.1  # more tools take a pinhole, so its error may be this much larger
    given_lens_error_ratio: float = 2.0  # a given lens this good is kept: it also holds where no board is

    # Fitting.
    max_views: int = 150  # further views cost time and add little
    same_view_distance: float = 0.02  # radians, or relative range: a pause must not count as many views
    outlier_ratio: float = 6.0  # times the median PnP error, plus the margin: misread markers lie beyond
    outlier_margin_px: float = 0.5  # keeps sound sightings when the median is near zero
    max_rounds: int = 3  # of PnP and bundle adjustment in turn
    converged_rms_ratio: float = 0.9  # a round that lowers the error by less has flipped no pose
    min_boards_per_frame: float = 1.2  # on average, for their arrangement to be worth mapping
    max_mapped_rms_px: float = 1.5  # beyond this and the next, the boards did not lie still
    max_mapped_rms_ratio: float = 3.0  # times the error with a free pose for each sighting
    min_mapped_share: float = 1 / 3  # of the sightings; a map that keeps fewer has rejected too many
    max_tracking_passes: int = 3  # each reads the whole recording
    retrack_shift_px: float = 3.0  # with a lens that is right to this, the tracker has found all it can
    retrack_near_share: float = 0.95  # of the covered cells, which must be within that shift
    retrack_marker_ratio: float = 1.03  # a pass that found no more markers than this is the last

    # Judging. Pixel limits are for an image up to `reference_width_px` wide, and grow with a larger one.
    reference_width_px: int = 2000
    fold_iterations: int = 15  # of each jackknife fold, which starts at the full solution
    held_out_iterations: int = 5  # of the poses of the frames that were left out
    min_views: int = 3  # Zhang's method needs three planes
    min_tilt_rad: float = radians(8)  # parallel planes cannot tell focal length from distance
    warn_focal_sigma: float = 0.005  # relative; it becomes the same error of every distance
    max_focal_sigma: float = 0.03
    warn_rms_px: float = 1.0  # sound corners are well within a pixel
    max_rms_px: float = 3.0
    warn_coverage: float = 0.6  # share of the image; elsewhere the lens is extrapolated
    warn_pixel_sigma_px: float = 3.0  # a cell that is less certain needs more views
    warn_uncertain_share: float = 0.02  # of the image: a few corner cells are always uncertain
    warn_export_px: float = 0.5  # a smaller change of model is lost in a detector's noise


@dataclass(frozen=True)
class RigSettings:
    """Thresholds of `p365 calibrate rig`."""

    same_instant_s: float = 0.001  # stamps this close come from one trigger
    min_simultaneous_share: float = 0.8  # of two cameras' neighbouring frames, if they share a trigger
    max_neighbour_gap_frames: float = 0.75  # while both see boards, a frame has a neighbour within 0.5
    max_frame_interval_s: float = 0.2  # no curve through frames further apart follows a hand
    max_knot_span_frames: float = 4.5  # four knots span three intervals, and one may be a dropped frame
    min_rotation_rad: float = radians(2)  # RMS about an axis; less does not determine a hand-eye transform
    max_start_frames: int = 400  # for the first estimate of a transform
    max_frames: int = 250  # of each sequence in the bundle; neighbours share their errors anyway
    offset_sigma_s: float = 0.1  # prior on a clock's offset from its first guess
    drift_sigma: float = 1e-4  # prior on its drift, in seconds a second: a quartz oscillator's tolerance
    ruler_sigma_m: float = 0.005  # by default, since a lens's centre is hidden in its barrel
    max_ruler_position_m: float = 5.0  # no rig is this large, so the file must be in millimetres
    fold_iterations: int = 2  # of each jackknife fold: with the lenses held, the problem is nearly linear
    compared_frames: int = 200  # on which a camera's own error is measured

    warn_rotation_sigma_rad: float = radians(0.1)  # about 2 px in a typical camera
    max_rotation_sigma_rad: float = radians(1)
    warn_position_sigma_m: float = 0.002
    max_position_sigma_m: float = 0.025  # a ruler does better
    warn_added_rms_px: float = 1.0  # what the rig adds to a camera's own error, as a loose mount does
    warn_added_rms_ratio: float = 1.5  # it must also be this many times the camera's own error
    max_added_rms_px: float = 3.0
    warn_baseline_change: float = 0.01  # relative to the given baseline; printers scale by about this
    significant_sigmas: float = 4.0  # a smaller difference from a ruler or a baseline may be chance


@dataclass(frozen=True)
class MocapSettings:
    """Thresholds of `p365 calibrate mocap`. `p365 verify` shares those of the poses and the clock."""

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
    jackknife_folds: int = 12  # a camera; each is a stretch of time longer than the mocap's errors last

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


INTRINSICS = IntrinsicsSettings()
RIG = RigSettings()
MOCAP = MocapSettings()
