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


SETTINGS = LensSettings()
