"""Rig calibration: `initialisation` and `bundle` join the cameras' own solutions; `estimates` refines."""

from dataclasses import dataclass
from math import radians


@dataclass(frozen=True)
class RigSettings:
    """The thresholds of `p365 calibrate rig`. Beyond a `warn_*` limit, a result gets a warning."""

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


SETTINGS = RigSettings()
