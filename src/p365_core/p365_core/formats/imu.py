"""Which column of an IMU's text file holds what, and in which unit.

MERGED: Making sure that samples are in order, in SI units, and from the sensor that their place says.

MERGED: IMU samples in a text file.
"""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.grid import Grid
from p365_core.formats.text.header import TIME_UNITS
from p365_core.formats.text.headings import Heading, Named, headers_above, warn_of_unknown_header
from p365_core.formats.text.times import read_stamps
from p365_core.formats.trajectories.text_file import layout_by_header
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sync.attitude import Attitude

ADD_HEADER = "Start the file with a header such as: stamp[ns],gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z."

_GYRO = r"w|ω|g|gyr|gyro|gyroscope|omega|ang(ular)?(vel|velocity|rate)|rotationrate|wrss"
_FORCE = r"a|f|acc|accl|accel|accelerometer|alpha|(lin|linear)?acc(el|eleration)?|(specific)?force|arss"
_PER_SECOND = r"(per)?(s|sec|second)?1?"
_GYRO_UNITS = {
    rf"r(ad|adians?)?p?{_PER_SECOND}": 1.0,
    rf"(°|d|deg|degrees?)p?{_PER_SECOND}": math.pi / 180,
}
_FORCE_UNITS = {r"m(p|per)?(s|sec)(2|²|s)": 1.0, "g": GRAVITY, "mg": GRAVITY / 1000}


@dataclass(frozen=True)
class ImuColumns:
    """Places, and the `factors` that take the gyro's and then the accelerometer's columns to SI units."""

    stamp: tuple[int, ...] = (0,)
    time_unit: str = ""
    values: tuple[int, ...] = (1, 2, 3, 4, 5, 6)
    factors: tuple[float, ...] = (1.0,) * 6


def named_columns(grid: Grid) -> ImuColumns | None:
    """From the line nearest above the rows that names a gyro's three axes. The accelerometer's may lack."""
    for readings in headers_above(grid):
        named = [header for header in readings if _vector(header.headings, _GYRO)]
        if fitting := [header for header in named if header.fits]:
            return _columns(fitting[0])
        if named and not named[0].commented:
            raise named[0].misfit(ADD_HEADER)
    return None


def _vector(headings: list[Heading], stems: str) -> list[tuple[int, str]]:
    """The place and the unit of x, y and z; twice as many if two sensors are named, or none."""
    found: dict[str, list[tuple[int, str]]] = {"x": [], "y": [], "z": []}
    for place, heading in enumerate(headings):
        pattern = rf"(imu\d?|raw)?({stems})(raw)?(?P<axis>[xyz])(?P<unit>(rad|r?ps|deg|dps|m|g$).*)?"
        if match := re.fullmatch(pattern, heading.name):
            unit = re.sub(r"[^\w°²]|_", "", (match["unit"] or "") + heading.unit.casefold())
            found[match["axis"]].append((place, unit))
    return [axis for axes in found.values() for axis in axes] if all(found.values()) else []


def _columns(header: Named) -> ImuColumns:
    gyro, force = _vector(header.headings, _GYRO), _vector(header.headings, _FORCE)
    if max(len(gyro), len(force)) > 3:
        raise header.error("the header names an axis twice", "Keep the columns of one IMU.")
    factors = [_factor(header, *axis, _GYRO_UNITS, "rad/s or deg/s") for axis in gyro]
    factors += [_factor(header, *axis, _FORCE_UNITS, "m/s^2, g or mg") for axis in force]
    values, stamp = tuple(place for place, _ in gyro + force), header.stamp(loosely=True)
    if stamp is None and 0 in values:
        raise header.error("the header names no stamp", ADD_HEADER)
    return ImuColumns(*(stamp or ((0,), "")), values, tuple(factors))


def _factor(header: Named, place: int, unit: str, units: dict[str, float], known: str) -> float:
    factors = [factor for pattern, factor in units.items() if re.fullmatch(pattern, unit)]
    if unit and not factors:
        raise header.error(
            f"the unit of {short_repr(header.headings[place].text)} is unknown", f"Use {known}."
        )
    return factors[0] if unit else 1.0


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


_PLAIN_WIDTH = 7
_LONGEST_STEP = 0.11  # seconds; rates from 9 to 9000 Hz leave one unit for the stamps
_HEADER = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)


def read_imu_text(path: AnyPath, need_force: bool = True) -> ImuSamples:
    """Without `need_force`, a file may hold a gyro alone, and the force is then zero."""
    grid = Grid(path)
    columns = named_columns(grid)
    if columns is None and grid.filled != _PLAIN_WIDTH:
        cause = f"the rows have {grid.filled} cells, not an IMU's 7, and no header names a gyro's axes"
        raise InputError.at(path, cause, ADD_HEADER)
    if columns is None:
        warn_of_unknown_header(grid, "a stamp, the gyro's x y z and the accelerometer's x y z")
        columns = ImuColumns()
    if need_force and len(columns.values) < 6:
        raise InputError.at(path, "the header names no accelerometer", ADD_HEADER)
    cells = grid.read(columns.values, columns.stamp)
    cells.refuse(~np.isfinite(cells.rounded[:, 0]), "this sample has no stamp")
    stamps = read_stamps(cells, columns.time_unit or _time_unit(cells.rounded[:, 0], path))[0]
    values = np.pad(cells.numbers * columns.factors, ((0, 0), (0, 6 - len(columns.values))))
    return checked_samples(stamps, values[:, :3], values[:, 3:], str(path), need_force)


def holds_imu(path: AnyPath) -> bool:
    """Whether a text file is an IMU's and not a trajectory's, whose rows may name a rate of turn too."""
    grid = Grid(path)
    if columns := named_columns(grid):
        return len(columns.values) == 6 or grid.filled < _PLAIN_WIDTH
    if grid.filled != _PLAIN_WIDTH or layout_by_header(grid):
        return False
    last_four = grid.read(range(3, _PLAIN_WIDTH)).numbers
    return not np.mean(np.abs(np.linalg.norm(last_four, axis=1) - 1) < 1e-3) > 0.5


def write_imu(path: AnyPath, samples: ImuSamples) -> None:
    """In EuRoC's layout, which Kalibr and most visual-inertial systems read."""
    rows = zip(samples.stamps.tolist(), np.hstack([samples.gyro, samples.force]), strict=True)
    line = "%d" + ",%.9f" * 6 + "\n"
    with whole_file(Path(path)) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(f"{_HEADER}\n")
        file.writelines(line % (stamp, *row.tolist()) for stamp, row in rows)


def _time_unit(values: Floats, path: AnyPath) -> str:
    steps = np.diff(np.unique(values))
    if not len(steps):
        return "ns" if values[0] > 1e12 else "s"
    step = float(np.quantile(steps, 0.9))  # not the median, which may be a step within a burst
    for unit in ("s", "ms", "us", "ns"):
        seconds = TIME_UNITS[unit] / SECOND
        dated = 9e8 < float(np.median(values)) * seconds < 4.2e9
        if _LONGEST_STEP / 1000 <= step * seconds < _LONGEST_STEP or (dated and step * seconds < 600):
            return unit
    raise InputError.at(path, f"the stamps are {step:g} apart, which is no IMU's rate", ADD_HEADER)
