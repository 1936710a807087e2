"""The thresholds of `p365 calibrate time`. Those of the offset's search and fit are in `p365_core.sync`."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ClockSettings:
    """The thresholds for image motion, for flashes and sounds, and for warnings about the result."""

    max_pixels: int = 960 * 480  # a larger image is scaled down before corners are tracked
    max_corners: int = 300
    min_corners: int = 20  # a pair of frames with fewer tracks is a gap
    klt_window_px: int = 15
    max_round_trip_px: float = 0.5  # a corner that is tracked forward and back must return this near
    track_sigma_px: float = 0.2  # the assumed noise of a track
    travel_directions: int = 48  # tried before the epipolar fit, whose cost has several minima
    travel_search_tracks: int = 100  # enough to rank those directions
    lens_guess_pairs: int = 12  # pairs of frames on which each candidate lens is tried
    min_tracked_pairs: int = 10  # a video with fewer is refused
    min_tracked_fraction: float = 0.8  # a video with less gets a warning

    max_events: int = 20  # only the strongest flashes or snaps of each recording are matched
    min_flash_levels: float = 4.0  # the rise of the image's mean grey level
    min_flash_contrast: float = 8.0  # times the median change between the frames nearby
    snap_sigma_s: float = 0.001  # sound travels 34 cm in this time
    event_inlier_sigmas: float = 3.5  # two pairs of events agree on the offset within this
    event_drift: float = 1e-4  # and within this times the time between them
    min_event_score_ratio: float = math.sqrt(2)  # over the second best offset: one event twice as strong

    max_drift: float = 5e-4  # more than any quartz clock's, so the stamps are at fault
    max_log_gain: float = 0.1  # two sensors whose rotations differ by more in size get a warning
    max_mounting_change_rad: float = math.radians(5)  # beyond it, an IMU's calibrated position is dropped


SETTINGS = ClockSettings()
