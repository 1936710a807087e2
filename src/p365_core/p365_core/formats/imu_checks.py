"""Making sure that samples are in order, in SI units, and from the sensor that their place says."""

import logging

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sync.attitude import Attitude

_log = logging.getLogger(__name__)

_FASTEST = 40.0  # rad/s, beyond the range of common gyros
_NEAR = 0.35  # the median log ratio within which a force passes for gravity
_BLOCK, _BLOCKS = 2.0, 30  # seconds, and how many of them are tried
_NAME_IT = "Name the columns and their units in a header to be sure."


def checked_samples(stamps: Ints, gyro: Floats, force: Floats, source: str, need_force: bool) -> ImuSamples:
    """Whatever is changed or left out is warned of. Without `need_force`, the accelerometer may be wrong."""
    stamped = (stamps != 0) | (np.median(stamps) < 86_400 * SECOND)  # ROS takes zero for "no time"
    valid = np.asarray((np.abs(gyro) < 1e9).all(1) & (np.abs(force) < 1e9).all(1) & stamped)
    kept = _in_order(stamps, valid, source)
    stamps, gyro, force = stamps[kept], gyro[kept], force[kept]
    if _swapped(gyro, force):
        _log.warning(
            f"{source}: the gyro's columns hold gravity, so they are taken as the accelerometer's, "
            f"and the other way round. {_NAME_IT}"
        )
        gyro, force = force, gyro
    distance, unit = _off_gravity(force)
    if distance > _NEAR and need_force:
        cause = f"the accelerometer reads about {np.median(np.linalg.norm(force, axis=1)):.3g}, not 9.8 m/s^2"
        raise InputError.at(source, cause, "Give its raw readings, with gravity in them, in m/s^2 or g.")
    if distance <= _NEAR and unit != GRAVITY:
        _log.warning(f"{source}: the accelerometer reads about 1, so it is taken to be in g.")
        force = force * GRAVITY
    samples = ImuSamples(stamps, gyro, force)
    if _in_degrees(samples, has_gravity=distance <= _NEAR):
        _log.warning(f"{source}: the gyro's rates make no sense in rad/s, so they are taken as deg/s.")
        samples = ImuSamples(stamps, np.radians(gyro), force)
    if (fast := np.quantile(np.linalg.norm(samples.gyro, axis=1), 0.99)) > 2 * _FASTEST:
        cause = f"the gyro reads up to {np.degrees(fast):.3g}, which is too much even for deg/s"
        raise InputError.at(source, cause, "Convert raw counts to rad/s.")
    return samples


def _in_order(stamps: Ints, valid: Bools, source: str) -> Ints:
    if (lacking := int((~valid).sum())) > len(valid) / 4:
        cause = f"{lacking} of {len(valid)} samples lack a value"
        raise InputError.at(source, cause, "Give the gyro and the accelerometer together at each stamp.")
    if lacking:
        first = format_seconds(stamps[valid.argmin()])
        _log.warning(
            f"{source}: samples that lack a value or a stamp are left out: {lacking}, from {first} s."
        )
    rows = np.flatnonzero(valid)
    steps = np.diff(stamps[rows])
    kept = rows[np.unique(stamps[rows], return_index=True)[1]]
    if len(kept) < 2 or (steps == 0).mean() > 0.6:
        cause = f"there are too few different stamps ({len(kept)}, in {len(rows)} samples)"
        raise InputError.at(source, cause, "Give the whole take, and stamps with all their digits.")
    if steps.min() < 0:
        before, after = (format_seconds(stamp) for stamp in stamps[rows][steps.argmin() :][:2])
        if (np.abs(np.diff(kept)) > 1000).mean() > 0.05 and (steps < 0).mean() < 0.01:
            cause = f"time jumps back from {before} s to {after} s, and runs over the same span again"
            raise InputError.at(source, cause, "Keep each take in a file of its own.")
        _log.warning(f"{source}: samples are out of order ({after} s follows {before} s), and were sorted.")
    if repeats := len(rows) - len(kept):
        _log.warning(f"{source}: of samples with one stamp, the first is used. That leaves out {repeats}.")
    return kept


def _off_gravity(vectors: Floats) -> tuple[float, float]:
    """How far the lengths lie from gravity's, and gravity in the unit that suits them better."""
    logs = np.log(np.linalg.norm(vectors[:: len(vectors) // 50_000 + 1], axis=1).clip(1e-9))
    return min((float(np.median(np.abs(logs - np.log(unit)))), unit) for unit in (GRAVITY, 1.0))


def _swapped(gyro: Floats, force: Floats) -> bool:
    of_gyro, of_force = _off_gravity(gyro)[0], _off_gravity(force)[0]
    return of_gyro < min(of_force / 2, _NEAR / 2) and of_force > _NEAR / 3 and bool(force.std(0).any())


def _in_degrees(samples: ImuSamples, has_gravity: bool) -> bool:
    """Rates 57 times too high spin gravity around, so that it cancels itself within seconds."""
    speeds = np.linalg.norm(samples.gyro, axis=1)
    if np.quantile(speeds, 0.99) > _FASTEST:
        return True
    if not has_gravity or np.quantile(speeds, 0.9) < 1:
        return False
    as_radians, as_degrees = (_kept_gravity(samples, factor) for factor in (1.0, np.pi / 180))
    return as_radians < 0.85 and as_degrees > as_radians + 0.1


def _kept_gravity(samples: ImuSamples, factor: float) -> float:
    stamps, kept = samples.stamps, []
    for first in np.linspace(0, len(stamps) - 2, _BLOCKS, endpoint=False).astype(int):
        part = slice(first, max(first + 2, int(np.searchsorted(stamps, stamps[first] + _BLOCK * SECOND))))
        block = ImuSamples(stamps[part], samples.gyro[part] * factor, samples.force[part])
        turned = poses.rotation_from_quaternion(Attitude.from_gyro(block).world_from_body)
        kept.append(np.linalg.norm(np.einsum("nij,nj->ni", turned, block.force).mean(0)) / GRAVITY)
    return float(np.mean(kept))
