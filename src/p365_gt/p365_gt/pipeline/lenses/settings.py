"""The thresholds of finding a lens."""

from dataclasses import dataclass
from math import radians


@dataclass(frozen=True)
class LensSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # A lens from the boards alone.
    assumed_frames: int = 900  # where a recording does not state its length
    min_fitted_views: int = 5  # however alike, so that each fold of a jackknife has one
    marker_images: int = 24  # enough for a first lens, after which the tracker reads every image
    search_width_px: int = 1400  # larger images are reduced for speed; markers get twice this
    max_start_sightings: int = 300  # for the first lens
    search_points: int = 600  # on which each focal length is tried, since each costs a PnP of them all
    min_search_sightings: int = 8  # however many points they have
    max_pnp_error_px: float = 10.0  # a sighting counts as no worse, so that a misread one cannot decide
    max_pinhole_angle_rad: float = radians(80)  # from the axis; the projection diverges at 90 degrees
    pinhole_rms_ratio: float = 1.1  # more tools take a pinhole, so its error may be this much larger
    given_lens_error_ratio: float = 2.0  # a given lens this good is kept: it also holds where no board is
    max_views: int = 150  # further views cost time and add little
    same_view_distance: float = 0.02  # radians, or relative range: a pause must not count as many views
    outlier_ratio: float = 6.0  # times the median PnP error, plus the margin: misread markers lie beyond
    outlier_margin_px: float = 0.5  # keeps sound sightings when the median is near zero
    max_rounds: int = 3  # of PnP and bundle adjustment in turn
    converged_rms_ratio: float = 0.9  # a round that lowers the error by less has flipped no pose
    max_tracking_passes: int = 3  # each reads the whole recording
    retrack_shift_px: float = 3.0  # with a lens that is right to this, the tracker has found all it can
    retrack_near_share: float = 0.95  # of the covered cells, which must be within that shift
    min_views: int = 3  # Zhang's method needs three planes
    min_tilt_rad: float = radians(8)  # parallel planes cannot tell focal length from distance
    warn_focal_sigma: float = 0.005  # relative; it becomes the same error of every distance
    max_focal_sigma: float = 0.03
    sphere_error_ratio: float = 1.5  # to the best lens: about 1 for a sphere, and over 3 for other 2:1 images
    denser_search: int = 8  # times as many images are searched if under a third show a board
    min_model_gain: float = 0.05  # of the held-out chi-square, for a model that fewer tools take
    unknown_focal_sigma: float = 0.2  # relative, about the first fit's
    pixel_aspect_sigma: float = 0.001  # pixels are square, but for the rounding of a resized image
    unknown_lens_factor: float = (
        7.0  # on a calibration's other sigmas: 2 % of the focal length for the centre
    )

    # A stitched 360 video.
    stitching_runs: int = 20  # of consecutive frames, on which the hemispheres are fitted
    stitching_run_frames: int = 5  # enough for the velocity that a rolling shutter needs
    seam_frames: int = 40  # on which the seam is searched for
    seam_directions: int = 100  # tried for its axis, 14 degrees apart; and as many level ones
    seam_sightings: int = 100  # of boards across the seam, which then place it exactly
    min_seam_share: float = 0.1  # of the residual; a seam that explains less is not worth a fit
    min_baseline_m: float = 0.005  # no two lenses are nearer, so a smaller one stands for another flaw
    baseline_sigma_m: float = 0.03  # a 360 camera is that thick
    hemisphere_sigma_rad: float = radians(0.5)  # of one against the other, after a factory calibration
    fitted_band_rad: float = radians(
        10
    )  # the fit keeps this far from the seam: the lenses overlap no further
    band_step_rad: float = radians(1)  # in which the band is measured; one more is its margin
    band_error_ratio: float = 2.0  # times the error elsewhere, beyond which a step belongs to the band
    min_part_share: float = 0.25  # of a board that the band cuts; a sliver has no sure pose
    parallax_rounds: int = 2  # each leaves a few percent of the error before it

    # Stabilised video. Shifts are in focal lengths.
    min_window_gain: float = 5.0  # the F statistic: 1 for noise, and up to 3 on real video without one
    min_window_shift: float = 0.002  # RMS; vibration under a rolling shutter can pass for less
    typical_variance_factor: float = 10.0  # real sightings err by about three times their noise
    max_levelled_tilt_rad: float = radians(0.5)  # RMS; a gyro levels to that, and a hand to a few degrees
    min_heave_m: float = 0.005  # RMS; a walker's step gives more, and a cart's floor less
    min_levelled_frames: int = 20  # fewer may keep level by chance


SETTINGS = LensSettings()
