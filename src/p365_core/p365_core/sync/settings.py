"""The thresholds of time synchronisation."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """How one kind of signal is sampled for cross-correlation, and what its peak must satisfy."""

    cells_per_window: int  # samples of the even grid in one averaging window
    max_cells: int  # bounds the memory and time that a long recording takes
    min_overlap: float  # of the greatest overlap: a short one correlates by chance
    min_overlap_windows: int  # the same limit, in averaging windows
    z_power: int  # peaks are ranked by z**z_power * sqrt(overlap), where z is Fisher's transform of r
    # A peak ends, and another may begin, where 1 - r exceeds its own by this factor and then this margin.
    valley_factor: float
    valley_margin: float
    min_confidence: float  # see `CorrelationPeak`; below it the offset is ambiguous
    advice: str  # ends each error message


@dataclass(frozen=True)
class SyncSettings:
    """The thresholds of the coarse search, of the fit, and of the check for jumps."""

    angular_velocity: SearchSettings = SearchSettings(
        cells_per_window=6,
        max_cells=1 << 18,
        min_overlap=0.1,
        min_overlap_windows=8,
        z_power=2,
        valley_factor=2.0,
        valley_margin=0.01,
        min_confidence=0.6,
        advice="Record 10 s or more with both, turning the rig briskly and irregularly about all three axes.",
    )
    # A scalar correlates by chance more easily than a vector does. So its overlap counts for more, and even
    # its true peak stands out less.
    speed: SearchSettings = SearchSettings(
        cells_per_window=4,
        max_cells=1 << 21,
        min_overlap=0.25,
        min_overlap_windows=5,
        z_power=1,
        valley_factor=1.5,
        valley_margin=0.001,
        min_confidence=1 / 3,
        advice="It needs a stretch of varied motion that both recorded.",
    )
    min_peak_correlation: float = 0.6  # below it, the two signals are not of one motion
    max_valley_depth: float = 0.15  # a fall of the correlation by this much always ends a peak
    min_samples: int = 10  # of a signal, or of rotation pairs
    min_speed_window_s: float = 0.1  # over less, the noise of poses drowns their motion
    min_pose_gap_s: float = 0.11  # a shorter step between poses is interpolated, however many were dropped
    # Rotations over one window are clipped to the larger of these two, since a tracker's flip looks fast.
    clip_angle_rad: float = 0.5
    clip_factor: float = 1.5  # times the 90th percentile
    min_rate_sigma_rad_s: float = 1e-5  # an angular velocity that varies less is constant

    window_s: float = 0.25  # the duration of the rotations that the fit compares
    slow_window_s: float = 1.0  # the second attempt, for noisy poses of a slow motion
    max_pairs: int = 30_000  # bounds the time of one iteration
    max_angle_rad: float = 1.5 * math.pi  # a rotation vector is singular at 2 pi
    max_mounting_change: float = 0.01  # of a matrix element; beyond it the lag's Jacobian is computed again
    tolerance_s: float = 2e-6  # the fit ends when a step moves the clock by less
    min_fit_correlation: float = 0.7  # below it, the two sensors were not on one rigid body
    max_offset_sigma_s: float = 0.025  # a less certain offset is refused
    max_refinement_sigma_s: float = 0.002  # a less certain fit does not replace a match of speeds
    max_rotation_sigma_rad: float = math.radians(2)  # a less certain mounting counts as unknown
    significance_sigmas: float = 4.0  # for a drift, and for the deviation of one segment
    min_drift_duration_s: float = 20.0  # over a shorter overlap no drift is estimated
    # Over a long overlap the drift can exceed the fit's basin, so parts of it are first matched alone.
    long_overlap_s: float = 240.0
    part_duration_s: float = 40.0
    part_search_s: float = 0.5  # how far a part's lag may be from the whole's, plus `part_search_drift`
    part_search_drift: float = 3e-4  # times the overlap

    min_segment_s: float = 3.0  # the check for jumps fits an offset to segments at least this long
    max_segments: int = 60
    min_segment_pairs: int = 6
    min_jump_s: float = 0.005  # a smaller deviation of a segment is harmless, however significant
    max_segment_residual: float = 6.0  # times the whole fit's median; beyond it a segment may be an outlier


SETTINGS = SyncSettings()
MOTION_ADVICE = SETTINGS.angular_velocity.advice
