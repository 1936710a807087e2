"""Whether the accelerometer follows the poses. The gyro, which finds the mounting, cannot say."""

import logging
from dataclasses import replace

from p365_core.geometry.trajectory import Trajectory
from p365_gt.inertial.initialise import seen_over_felt
from p365_gt.inertial.loading import Inertial

_log = logging.getLogger(__name__)

_SIGMAS = 5.0
_HARMLESS = 0.15  # of the ratio: a cheap accelerometer is off by a few per cent, and its mounting is rough


def with_checked_forces(trajectory: Trajectory, mounted: Inertial) -> Inertial:
    """`trajectory` is in metres. An iPhone's readings point along gravity, and would turn the world over."""
    assert mounted.imu.rig_from_imu is not None
    ratio, sigma, shrinkage = seen_over_felt(trajectory, mounted.on_rig_clock, mounted.imu.rig_from_imu)
    if ratio < -max(0.5, _SIGMAS * sigma):
        _log.warning("The accelerometer reads the opposite of the motion, so its sign is changed.")
        mounted, ratio = (
            replace(mounted, samples=replace(mounted.samples, force=-mounted.samples.force)),
            -ratio,
        )
    if abs(ratio - 1) > max(_HARMLESS, _SIGMAS * sigma) + shrinkage:
        _log.warning(
            f"By the boards, the rig accelerates {ratio:.2f} times as much as the IMU feels, so every length "
            "or the direction of up may be wrong. Check the sizes in the boards file, and that the "
            "accelerometer has the gyro's axes."
        )
    return mounted
