"""Lens calibration: `inputs` finds corners, `fitting` fits a lens, and `quality` cross-validates it."""

from dataclasses import dataclass
from math import radians


@dataclass(frozen=True)
class IntrinsicsSettings:
    """The thresholds of `p365 calibrate intrinsics`. Beyond a `warn_*` limit, a result gets a warning."""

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


SETTINGS = IntrinsicsSettings()
