"""Lens calibration: `inputs` finds corners, `tracked` fits a lens, and `quality` cross-validates it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IntrinsicsSettings:
    """The thresholds of `p365 calibrate intrinsics`. Beyond a `warn_*` limit, a result gets a warning."""

    # Finding corners, and a first lens.
    chessboard_images: int = 80  # more, since a chessboard has no tracker
    max_corner_reach: float = 1.05  # times --image-size: corners beyond it come from a larger image

    # Fitting.
    min_boards_per_frame: float = 1.2  # on average, for their arrangement to be worth mapping
    max_mapped_rms_px: float = 1.5  # beyond this and the next, the boards did not lie still
    max_mapped_rms_ratio: float = 3.0  # times the error with a free pose for each sighting
    min_mapped_share: float = 1 / 3  # of the sightings; a map that keeps fewer has rejected too many
    retrack_marker_ratio: float = 1.03  # a pass that found no more markers than this is the last
    retrack_edges_px: float = 0.3  # edges that were pooled through a lens further off than this are biased

    # Judging. Pixel limits are for an image up to `reference_width_px` wide, and grow with a larger one.
    reference_width_px: int = 2000
    fold_iterations: int = 15  # of each jackknife fold, which starts at the full solution
    held_out_iterations: int = 5  # of the poses of the frames that were left out
    rival_chi2: float = 9.0  # a minimum that costs less than this more is not ruled out at three sigmas
    warn_rms_px: float = 1.0  # sound corners are well within a pixel
    max_rms_px: float = 3.0
    warn_coverage: float = 0.6  # share of the image; elsewhere the lens is extrapolated
    warn_pixel_sigma_px: float = 3.0  # a cell that is less certain needs more views
    warn_uncertain_share: float = 0.02  # of the image: a few corner cells are always uncertain
    warn_export_px: float = 0.5  # a smaller change of model is lost in a detector's noise


SETTINGS = IntrinsicsSettings()
