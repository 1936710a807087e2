"""The thresholds of live poses. The finished result does not depend on them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LiveSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # Localising a frame.
    fast_min_boards: int = 4  # edge-tracked inliers that make the search over hypotheses needless
    fast_max_step: float = 0.005  # rad or m; a larger correction gets that search anyway
    noise_memory: float = 0.9  # the share of the log variance factor that each frame keeps

    # Growing the map.
    keyframe_period_s: float = 0.4  # the least time between keyframes, and the most between full searches
    view_step: float = 0.15  # viewpoints this far apart differ: in radians, or in log distance
    max_views: int = 25  # of one board instance, so that the graph stops growing
    moved_after_frames: int = 15  # in a row in which a board is an outlier, before it gets a new instance
    max_instances: int = 4  # of one board
    huber_sigmas: float = 6.0  # of a keyframe's whitened sighting
    relinearise_step: float = 0.01  # rad or m; iSAM2's threshold

    # Keeping every frame.
    sync_period_s: float = 0.4  # between flushes to the disk; with an idle worker's wait, under a second
    max_restart_s: float = 600.0  # after a longer pause, the boards may have been laid out anew
    jump_frames: int = 5  # in order among themselves but behind the run: a new clock, and not late frames
    jump_span_s: float = 0.5  # or fewer that span this long

    # Bridging by the IMU.
    history_poses: int = 600  # kept for finding the IMU's extrinsics and clock offset
    retry_period_s: float = 2.0  # between attempts at that
    min_poses: int = 10  # before a gap
    window_poses: int = 80  # fitted at the start of a gap,
    window_spacing_s: float = 0.06  # at this spacing
    max_imu_delay_s: float = 0.02  # by which an image may be ahead of the last sample


LIVE = LiveSettings()
