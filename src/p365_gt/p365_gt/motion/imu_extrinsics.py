"""Finding the IMU's clock offset and rotation from the motion, and checking those that were given.

MERGED: Whether the accelerometer follows the poses. The gyro, which finds the mounting, cannot say.
"""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import UnsolvableError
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

_log = logging.getLogger(__name__)

_SIGMAS = 5.0
_WRONG_OFFSET = 0.004  # seconds; the bundle corrects less
_WRONG_ROTATION = np.radians(3.0)
_WRONG_RATE = 0.05  # rad/s
_HARMLESS_DRIFT = 0.001  # seconds over the take
_GIVE = "Or give the IMU's offset and place with --imu-offset and --imu-calibration."
_BRIEF = 5.0  # seconds of poses
_SAME_CLOCK = 0.1  # seconds


class UnobservableError(UnsolvableError):
    """The samples may well be right, but this motion cannot place them."""


def find_mounting(trajectory: Trajectory, inertial: ImuRecording) -> ImuRecording:
    """With the offset and rotation filled in, or replaced where `world_from_rig` contradicts them.

    If the two clocks drift apart, the samples are stamped anew so that one offset holds throughout.
    """
    imu, samples = inertial.imu, inertial.samples
    rig, gyro = Attitude.from_trajectory(trajectory), Attitude.from_gyro(samples)
    try:
        fit = _fit(rig, gyro, imu.offset)
    except UnsolvableError as error:
        if imu.offset is None or imu.rig_from_imu is None:
            if not _could_tell(rig):
                raise UnobservableError(
                    f"The rig turns too little to match it. {MOTION_ADVICE} {_GIVE}"
                ) from None
            raise UnsolvableError(f"The IMU cannot be matched to the camera. {error} {_GIVE}") from None
        _check_given(rig, gyro, imu.offset, imu.rig_from_imu[:3, :3])
        return inertial
    warn_of_jumps(fit, "the IMU's samples")
    steady = _without_drift(samples, fit)
    offset = _offset(imu, fit) if steady is samples else fit.offset
    return ImuRecording(steady, replace(imu, offset=offset, rig_from_imu=_rig_from_imu(imu, fit)))


def _fit(rig: Attitude, gyro: Attitude, given: float | None) -> OffsetFit:
    """Where the search cannot decide, as when the motion repeats, a given offset does, or else one clock."""
    try:
        return fit_offset(rig, gyro)
    except UnsolvableError:
        with suppress(UnsolvableError):
            fit = fit_offset(rig, gyro, near=given or 0.0)
            one_clock = fit.correlation >= 0.995 and abs(fit.offset) < _SAME_CLOCK
            if one_clock if given is None else fit.correlation >= 0.95:
                return fit
        raise


def _could_tell(rig: Attitude) -> bool:
    """Whether the rig turns long and unevenly enough that its own IMU would have been recognised."""
    if (np.diff(rig.seconds) * rig.joined).sum() < _BRIEF:
        return False
    start, end = rig.intervals(max(1.0, rig.step), 10_000)
    if not len(start):
        return False
    rates = rig.rotation_vectors(start, end) / (end - start)[:, None]
    return _size(rates - np.median(rates, axis=0)) > _WRONG_RATE


def _offset(imu: Imu, fit: OffsetFit) -> float:
    if imu.offset is None:
        return fit.offset
    if abs(imu.offset - fit.offset) <= max(_SIGMAS * fit.offset_sigma, _WRONG_OFFSET):
        return imu.offset
    _log.warning(
        f"The IMU's clock offset is given as {imu.offset:.4f} s, but the motion shows {fit.offset:.4f} s, "
        "which is used. An offset holds only for recordings whose clocks start alike."
    )
    return fit.offset


def _rig_from_imu(imu: Imu, fit: OffsetFit) -> Floats:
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
        _log.warning(
            f"The IMU's rotation on the rig is {np.degrees(poses.angle(given[:3, :3].T @ fit.a_from_b)):.1f} "
            "degrees from what the motion shows, so its given place is not used. Check the direction of "
            "its transform, and that it belongs to this camera."
        )
    return poses.compose(fit.a_from_b)


def _contradicted(given: Floats, fit: OffsetFit) -> bool:
    """By the misfit and not by the angle, which is arbitrary about an axis that the motion leaves open."""
    with_given, with_found = (_size(fit_gyro_bias(fit.pairs, turn)[2]) for turn in (given, fit.a_from_b))
    angle = poses.angle(given.T @ fit.a_from_b)
    if fit.has_rotation:
        return bool(angle > max(_SIGMAS * fit.rotation_sigma, _WRONG_ROTATION))
    return bool(with_given > 2 * with_found + _WRONG_ROTATION * _motion(fit.pairs))


def _size(vectors: Floats) -> float:
    return float(np.quantile(np.linalg.norm(vectors, axis=1), 0.8))


def _motion(spans: RotationPairs) -> float:
    return max(_size(vectors - np.median(vectors, axis=0)) for vectors in (spans.a, spans.b))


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
    spans = rotation_pairs_at(rig, gyro, offset)
    if len(spans.a) < 3:
        return
    misfit = _size(fit_gyro_bias(spans, rotation)[2])
    if misfit > max(_motion(spans) / 2, _WRONG_RATE * float(np.median(spans.durations))):
        raise UnsolvableError(
            "The gyro contradicts the camera's motion at the given offset and rotation, and no others fit. "
            "Check that both are of the same take, and that the gyro is in rad/s with right-handed axes."
        )


def _without_drift(samples: ImuSamples, fit: OffsetFit) -> ImuSamples:
    if abs(fit.drift) * np.ptp(fit.pairs.midpoints) < _HARMLESS_DRIFT:
        return samples
    _log.warning(
        f"The IMU's clock drifts by {-fit.drift * 1e6:+.0f} ppm from the camera's, and is corrected."
    )
    gained = np.round((samples.stamps - fit.clock.origin) * fit.drift).astype(np.int64)
    return replace(samples, stamps=samples.stamps + gained)


_HARMLESS = 0.15  # of the ratio: a cheap accelerometer is off by a few per cent, and its mounting is rough


def with_checked_forces(trajectory: Trajectory, mounted: ImuRecording) -> ImuRecording:
    """`trajectory` is in metres. An iPhone's readings point along gravity, and would turn the world over."""
    assert mounted.imu.rig_from_imu is not None
    ratio, sigma, shrinkage = acceleration_ratio(trajectory, mounted.on_rig_clock, mounted.imu.rig_from_imu)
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
