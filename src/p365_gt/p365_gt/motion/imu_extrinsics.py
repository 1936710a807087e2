"""The IMU's clock offset and rotation on the rig, found from the motion or checked against it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu, ImuSamples
from p365_core.sync.attitude import Attitude
from p365_core.sync.offset_fit import (
    OffsetFit,
    RotationPairs,
    fit_gyro_bias,
    fit_offset,
    rotation_pairs_at,
    warn_of_jumps,
)
from p365_core.sync.settings import MOTION_ADVICE
from p365_gt.motion.imu_initialisation import acceleration_ratio
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.motion.settings import SETTINGS

_ADVICE = "Or give the IMU's offset and place with --imu-offset and --imu-calibration."


class UnobservableError(UnsolvableError):
    """The samples may well be right, but this motion cannot place them."""


def find_mounting(trajectory: Trajectory, inertial: ImuRecording) -> ImuRecording:
    """The IMU with its offset and rotation filled in, or replaced where the trajectory contradicts them.

    If the two clocks drift apart, the samples are stamped anew so that one offset holds throughout.
    """
    imu, samples = inertial.imu, inertial.samples
    rig, gyro = Attitude.from_trajectory(trajectory), Attitude.from_gyro(samples)
    try:
        fit = _match_rates(rig, gyro, imu.offset)
    except UnsolvableError as error:
        if imu.offset is None or imu.rig_from_imu is None:
            if not _is_exciting(rig):
                raise UnobservableError(
                    f"The rig turns too little to match it. {MOTION_ADVICE} {_ADVICE}"
                ) from None
            raise UnsolvableError(f"The IMU cannot be matched to the camera. {error} {_ADVICE}") from None
        _check_given(rig, gyro, imu.offset, imu.rig_from_imu[:3, :3])
        return inertial
    warn_of_jumps(fit, "the IMU's samples")
    restamped = _without_drift(samples, fit)
    offset = _offset(imu, fit) if restamped is samples else fit.offset
    return ImuRecording(restamped, replace(imu, offset=offset, rig_from_imu=_rig_from_imu(imu, fit)))


def _match_rates(rig: Attitude, gyro: Attitude, given: float | None) -> OffsetFit:
    """Match the angular rates.

    Where repeated motion defeats the search, try the given offset, or else zero.
    """
    try:
        return fit_offset(rig, gyro)
    except UnsolvableError:
        with suppress(UnsolvableError):
            fit = fit_offset(rig, gyro, near=given or 0.0)
            one_clock = (
                fit.correlation >= SETTINGS.same_clock_correlation
                and abs(fit.offset) < SETTINGS.same_clock_offset_s
            )
            if one_clock if given is None else fit.correlation >= SETTINGS.given_offset_correlation:
                return fit
        raise


def _is_exciting(rig: Attitude) -> bool:
    """Whether the rig rotates for long enough, and unevenly enough, that its own IMU would have matched."""
    if (np.diff(rig.seconds) * rig.joined).sum() < SETTINGS.min_matching_duration_s:
        return False
    start, end = rig.intervals(max(1.0, rig.step), 10_000)
    if not len(start):
        return False
    rates = rig.rotation_vectors(start, end) / (end - start)[:, None]
    return _robust_length(rates - np.median(rates, axis=0)) > SETTINGS.max_rate_error_rad_per_s


def _offset(imu: Imu, fit: OffsetFit) -> float:
    """The given offset in seconds, unless the fit contradicts it."""
    if imu.offset is None:
        return fit.offset
    if abs(imu.offset - fit.offset) <= max(
        SETTINGS.contradiction_sigmas * fit.offset_sigma, SETTINGS.max_offset_error_s
    ):
        return imu.offset
    warn(
        "imu_offset_replaced",
        f"The IMU's clock offset is given as {imu.offset:.4f} s, but the motion shows {fit.offset:.4f} s, "
        "which is used. An offset holds only for recordings whose clocks start alike.",
    )
    return fit.offset


def _rig_from_imu(imu: Imu, fit: OffsetFit) -> Floats:
    """The given pose, unless the fit contradicts it: then the fitted rotation, with no lever arm."""
    given = imu.rig_from_imu
    if given is not None and not _contradicted(given[:3, :3], fit):
        return given
    if not fit.has_rotation:
        known = "is not given" if given is None else "as given contradicts the motion"
        raise (UnobservableError if given is None else UnsolvableError)(
            f"The IMU's rotation on the rig {known}, and the motion cannot tell it, as when the rig "
            "turns about one axis only. Film while nodding and rolling the rig too, or give it with "
            "--imu-calibration."
        )
    if given is not None:
        warn(
            "imu_rotation_replaced",
            f"The IMU's rotation on the rig is {np.degrees(poses.angle(given[:3, :3].T @ fit.a_from_b)):.1f} "
            "degrees from what the motion shows, so its given place is not used. Check the direction of "
            "its transform, and that it belongs to this camera.",
        )
    return poses.compose(fit.a_from_b)


def _contradicted(given: Floats, fit: OffsetFit) -> bool:
    """By the angle between the rotations; or by their residuals, if one axis is undetermined."""
    with_given, with_found = (
        _robust_length(fit_gyro_bias(fit.pairs, each)[2]) for each in (given, fit.a_from_b)
    )
    angle = poses.angle(given.T @ fit.a_from_b)
    if fit.has_rotation:
        return bool(
            angle > max(SETTINGS.contradiction_sigmas * fit.rotation_sigma, SETTINGS.max_rotation_error_rad)
        )
    return bool(with_given > 2 * with_found + SETTINGS.max_rotation_error_rad * _rotation_spread(fit.pairs))


def _robust_length(vectors: Floats) -> float:
    """A robust length of vectors (n, 3): the 80th percentile."""
    return float(np.quantile(np.linalg.norm(vectors, axis=1), 0.8))


def _rotation_spread(pairs: RotationPairs) -> float:
    """How much the rotations vary, in radians, by whichever sensor shows more."""
    return max(_robust_length(vectors - np.median(vectors, axis=0)) for vectors in (pairs.a, pairs.b))


def _check_given(rig: Attitude, gyro: Attitude, offset: float, rotation: Floats) -> None:
    """Motion too gentle to find the mounting can still show that it is wrong."""
    if len(rig.stamps) < 2:
        return
    first, last = (int(stamp) + round(offset * SECOND) for stamp in gyro.stamps[[0, -1]])
    if last <= rig.stamps[0] or first >= rig.stamps[-1]:
        raise UnsolvableError(
            f"With an offset of {offset:g} s the IMU runs from {format_seconds(first)} s to "
            f"{format_seconds(last)} s, and the poses from {format_seconds(rig.stamps[0])} s to "
            f"{format_seconds(rig.stamps[-1])} s. The motion does not tell another offset. Check that both "
            "are of the same take, and give --imu-offset."
        )
    pairs = rotation_pairs_at(rig, gyro, offset)
    if len(pairs.a) < 3:
        return
    residual = _robust_length(fit_gyro_bias(pairs, rotation)[2])
    if residual > max(
        _rotation_spread(pairs) / 2, SETTINGS.max_rate_error_rad_per_s * float(np.median(pairs.durations))
    ):
        raise UnsolvableError(
            "The gyro contradicts the camera's motion at the given offset and rotation, and no others fit. "
            "Check that both are of the same take, and that the gyro is in rad/s with right-handed axes."
        )


def _without_drift(samples: ImuSamples, fit: OffsetFit) -> ImuSamples:
    """The samples stamped at the rate of the camera's clock; the same object if the drift is negligible."""
    if abs(fit.drift) * np.ptp(fit.pairs.midpoints) < SETTINGS.max_clock_drift_s:
        return samples
    warn(
        "imu_clock_drift",
        f"The IMU's clock drifts by {-fit.drift * 1e6:+.0f} ppm from the camera's, and is corrected.",
    )
    drift = np.round((samples.stamps - fit.clock.origin) * fit.drift).astype(np.int64)
    return replace(samples, stamps=samples.stamps + drift)


def with_checked_forces(trajectory: Trajectory, mounted: ImuRecording) -> ImuRecording:
    """Check the accelerometer against a metric trajectory, and correct its sign.

    The gyro, which finds the mounting, says nothing of it. An iPhone's readings point along gravity, and
    would turn the world upside down.
    """
    assert mounted.imu.rig_from_imu is not None
    ratio, sigma, shrinkage = acceleration_ratio(trajectory, mounted.on_rig_clock, mounted.imu.rig_from_imu)
    if ratio < -max(0.5, SETTINGS.contradiction_sigmas * sigma):
        warn(
            "accelerometer_sign",
            "The accelerometer reads the opposite of the motion, so its sign is changed.",
        )
        mounted, ratio = (
            replace(mounted, samples=replace(mounted.samples, force=-mounted.samples.force)),
            -ratio,
        )
    if (
        abs(ratio - 1)
        > max(SETTINGS.max_accel_scale_error, SETTINGS.contradiction_sigmas * sigma) + shrinkage
    ):
        warn(
            "accelerometer_scale",
            f"By the boards, the rig accelerates {ratio:.2f} times as much as the IMU feels, so every length "
            "or the direction of up may be wrong. Check the sizes in the boards file, and that the "
            "accelerometer has the gyro's axes.",
        )
    return mounted
