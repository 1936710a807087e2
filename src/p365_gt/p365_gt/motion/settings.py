"""What the user says of the rig's motion, and the thresholds of its estimation. Importing this is cheap."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from p365_core.runtime.errors import InputError

if TYPE_CHECKING:
    from p365_gt.motion.imu_loading import ImuRecording


@dataclass(frozen=True)
class MotionSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # The longest gap from pose to pose that is bridged, unless --max-gap says otherwise.
    max_gap_with_imu_s: float = 3.0
    max_gap_without_imu_s: float = 0.25

    # The bundle on a continuous trajectory.
    max_knot_sigma_m: float = 0.25  # a pose that is less certain is no start for it
    tolerance_chi2: float = 0.02  # per knot
    variance_tolerance: float = 0.2  # of the logarithm of a learned variance
    max_iterations: int = 20

    # The rolling shutter.
    readout_sigma_s: float = 0.02  # a readout is shorter than a frame period
    good_variance_factor: float = 1.5  # leaves nothing to explain
    readout_tolerance: float = 0.1  # relative: within it a readout is as calibrated, or counts as known

    # Priors on the IMU.
    accel_bias_sigma_m_per_s2: float = 0.2
    gyro_bias_sigma_rad_per_s: float = 0.1
    imu_rotation_sigma_rad: float = math.radians(2)
    measured_lever_sigma_m: float = 0.005
    unknown_lever_sigma_m: float = 0.15  # the size of a rig
    imu_offset_sigma_s: float = 0.02
    imu_drift_sigma: float = 5e-5  # a quartz clock

    # When the motion contradicts what was given of the IMU.
    contradiction_sigmas: float = 5.0
    max_offset_error_s: float = 0.004  # the bundle corrects less
    max_rotation_error_rad: float = math.radians(3)
    max_rate_error_rad_per_s: float = 0.05
    max_clock_drift_s: float = 0.001  # over the recording; less is left to the bundle
    max_accel_scale_error: float = 0.15  # a cheap accelerometer is off by a few per cent, and roughly mounted
    min_matching_duration_s: float = 5.0  # of poses; with less, a failure to match proves nothing
    same_clock_offset_s: float = 0.1  # an offset this small suggests that one clock stamped both
    same_clock_correlation: float = 0.995  # needed to accept it where the motion repeats
    given_offset_correlation: float = 0.95  # needed to accept a given offset there

    # Closed-form visual-inertial initialisation.
    triple_spans_s: tuple[float, ...] = (0.12, 0.25, 0.5, 1.0, 2.0)  # noisy poses need the long ones
    min_acceleration_correlation: float = 0.7  # between the poses' and the IMU's, for a scale
    max_scale_sigma: float = 0.15

    # Bridged poses.
    bridging_coverage: float = 0.99  # the share of trial poses that must be within 3 sigma on every axis
    gap_outlier_chi2: float = 30.0  # at most 6 DoF; noise exceeds it once in 25,000 gaps
    dead_reckoning_variance_factor: float = 4.0  # live, no trial gap checks the variance
    off_middle_variance_factor: float = 1.5  # trials are judged at their middle; tremor counts more elsewhere
    local_motion_window_s: float = 2.0  # trials within this say how lively the motion is there
    brisk_density_m2_per_s3: float = 2.0  # of a brisk hand's acceleration, where no trial is possible
    brisk_density_rad2_per_s3: float = 4.0


SETTINGS = MotionSettings()
_MAX_READOUT_S, _MAX_GAP_S = 0.2, 60.0


@dataclass(frozen=True, eq=False)
class MotionOptions:
    """`--readout` and `--max-gap` in seconds, or None where they are not given; and the IMU."""

    readout: float | None = None
    max_gap: float | None = None
    inertial: ImuRecording | None = None

    def __post_init__(self) -> None:
        if self.readout is not None and not abs(self.readout) <= _MAX_READOUT_S:
            cause = f"{self.readout} is no camera's readout time"
            raise InputError.at("--readout", cause, "Give seconds, such as 0.016, or 0 for a global shutter.")
        if self.max_gap is not None and not 0 <= self.max_gap <= _MAX_GAP_S:
            cause = f"{self.max_gap} is not from 0 to {_MAX_GAP_S:g} seconds"
            raise InputError.at("--max-gap", cause, "Give seconds, such as 0.5, or 0 to bridge nothing.")

    def longest_gap(self, by_imu: bool) -> float:
        """The most seconds from pose to pose that are bridged, by the IMU or by the motion prior."""
        default = SETTINGS.max_gap_with_imu_s if by_imu else SETTINGS.max_gap_without_imu_s
        return default if self.max_gap is None else self.max_gap
