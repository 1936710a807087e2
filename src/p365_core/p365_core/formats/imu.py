"""IMU samples in text files, and the checks that samples from any source are ordered and in SI units."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.header import COUNTER_NAME, TIME_UNITS, Header, Heading, candidate_headers
from p365_core.formats.text.stamps import convert_stamps, is_unix_time
from p365_core.formats.text.table import Table, open_log
from p365_core.formats.trajectories.text_file import columns_from_header
from p365_core.formats.trajectories.track import largest_backward_step
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sync.attitude import Attitude
from p365_core.sync.bunches import mean_period, spread_bunches


@dataclass(frozen=True)
class ImuCheckSettings:
    """How IMU samples are checked, and how units that a file does not name are inferred."""

    # Rates from 9 to 9000 Hz span a factor of 1000, so only one unit of time can fit them.
    max_period_s: float = 0.11
    # A rate outside these suggests that ticks of another length, such as 100 ns, were taken for ms or us.
    usual_rates_hz: tuple[float, float] = (45.0, 2200.0)
    # A larger share of incomplete samples means that gyro and accelerometer were logged in turn.
    max_invalid_share: float = 0.25
    # A larger share of repeated stamps means that they have lost digits.
    max_repeated_share: float = 0.6
    # Two takes in one file seldom step back in time, but sorting makes neighbours of many distant rows.
    max_backward_share: float = 0.01
    min_interleaved_share: float = 0.05
    min_interleaved_rows: int = 1000
    # A specific force passes for gravity if the median of |log(magnitude / g)| is at most this.
    max_gravity_error: float = 0.35
    # Beyond the range of common gyros. Twice this rate is refused, even after conversion from deg/s.
    max_rate_rad_s: float = 40.0
    # If the 90th percentile rate reaches this, degrees are tested for by integrating the gyro over windows.
    min_test_rate_rad_s: float = 1.0
    window_s: float = 2.0
    windows: int = 30
    # They are assumed if radians retain less than this share of gravity, and degrees this much more.
    min_retained_gravity: float = 0.85
    min_retained_gain: float = 0.1
    # Seven unnamed columns are a pose if the last four mostly have a length this close to 1.
    quaternion_tolerance: float = 1e-3


IMU_CHECKS = ImuCheckSettings()

MAX_READING = 1e9  # beyond it lies a driver's "no value"
_DAY_NS = 86_400 * SECOND
_EUROC_WIDTH = 7
_EUROC_HEADER = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)
_ADD_HEADER = "Start the file with a header such as: stamp[ns],gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z."

_GYRO_STEMS = r"w|ω|g|gyr|gyro|gyroscope|omega|ang(ular)?(vel|velocity|rate)|rotationrate|wrss"
_FORCE_STEMS = r"a|f|acc|accl|accel|accelerometer|alpha|(lin|linear)?acc(el|eleration)?|(specific)?force|arss"
_PER_SECOND = r"p?(per)?(s|sec|second)?1?"
_GYRO_UNITS = {rf"r(ad|adians?)?{_PER_SECOND}": 1.0, rf"(°|d|deg|degrees?){_PER_SECOND}": math.pi / 180}
_FORCE_UNITS = {r"m(p|per)?(s|sec)(2|²|s)": 1.0, "g": GRAVITY, "mg": GRAVITY / 1000}


@dataclass(frozen=True)
class _ImuColumns:
    """Column indices, EuRoC's by default. `values` are the gyro's, then any accelerometer's, x y z."""

    stamp: tuple[int, ...] = (0,)
    time_unit: str = ""
    values: tuple[int, ...] = (1, 2, 3, 4, 5, 6)
    si_factors: tuple[float, ...] = (1.0,) * 6


def read_imu_text(path: AnyPath, need_force: bool = True) -> ImuSamples:
    """Read and check IMU samples. Without `need_force` a gyro alone will do, and the force is then zero."""
    table = open_log(path)
    columns = _columns_from_header(table)
    if columns is None:
        if table.min_width != _EUROC_WIDTH:
            cause = (
                f"the rows have {table.min_width} cells, not an IMU's 7, and no header names a gyro's axes"
            )
            raise InputError.at(path, cause, _ADD_HEADER)
        table.warn_of_unknown_header("a stamp, the gyro's x y z and the accelerometer's x y z")
        columns = _ImuColumns()
    if need_force and len(columns.values) < 6:
        raise InputError.at(path, "the header names no accelerometer", _ADD_HEADER)
    rows = table.read(columns.values, columns.stamp)
    times = rows["stamps"][:, 0].astype(float)
    rows.refuse(~np.isfinite(times), "this sample has no stamp")
    stamps, _ = convert_stamps(rows, columns.time_unit or _infer_time_unit(times, path))
    values = np.pad(rows["numbers"] * columns.si_factors, ((0, 0), (0, 6 - len(columns.values))))
    return checked_samples(stamps, values[:, :3], values[:, 3:], str(path), need_force)


def holds_imu(path: AnyPath) -> bool:
    """Whether a text file holds IMU samples and not a trajectory, which may have angular rates too."""
    table = open_log(path)
    if columns := _columns_from_header(table):
        return len(columns.values) == 6 or table.min_width < _EUROC_WIDTH
    if table.min_width != _EUROC_WIDTH or columns_from_header(table):
        return False
    lengths = np.linalg.norm(table.read(range(3, _EUROC_WIDTH))["numbers"], axis=1)
    is_quaternion = np.abs(lengths - 1) < IMU_CHECKS.quaternion_tolerance
    return bool(is_quaternion.sum() <= (~is_quaternion).sum())


def write_imu(path: AnyPath, samples: ImuSamples) -> None:
    """Write samples as EuRoC's CSV, which Kalibr and most visual-inertial systems read."""
    rows = zip(samples.stamps.tolist(), np.hstack([samples.gyro, samples.force]), strict=True)
    line = "%d" + ",%.9f" * 6 + "\n"
    with whole_file(Path(path)) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(f"{_EUROC_HEADER}\n")
        file.writelines(line % (stamp, *row.tolist()) for stamp, row in rows)


def _columns_from_header(table: Table) -> _ImuColumns | None:
    """Follow the nearest line above the rows that names a gyro's three axes, if there is one."""
    for headers in candidate_headers(table.path, table.above):
        headers = [_with_bare_gyro_named(header, table.min_width) for header in headers]
        with_gyro = [header for header in headers if _find_axes(header.headings, _GYRO_STEMS)]
        if fitting := next(filter(table.fits, with_gyro), None):
            return _named_columns(fitting, table)
        if with_gyro and not with_gyro[0].commented:
            raise table.width_error(with_gyro[0], _ADD_HEADER)
    return None


def _with_bare_gyro_named(header: Header, width: int) -> Header:
    """A phone logs each sensor's x, y and z to a file of its own, whose name or units say which it is."""
    has_rates = any(
        re.fullmatch(r"(rad|deg|°)/s", each.unit) and len(each.name) == 1 for each in header.headings
    )
    if width >= _EUROC_WIDTH or not (has_rates or "gyro" in Path(header.path).name.lower()):
        return header
    headings = [replace(each, name=re.sub("^([xyz])$", r"gyro\1", each.name)) for each in header.headings]
    return replace(header, headings=headings)


def _find_axes(headings: Sequence[Heading], stems: str) -> list[tuple[int, str]]:
    """Return (index, unit) for a sensor's x, y and z: none if one is absent, and more if one is repeated."""
    pattern = rf"(imu\d?|raw)?({stems})(raw)?(?P<axis>[xyz])(?P<unit>(rad|r?ps|deg|dps|m|g$).*)?"
    axes: dict[str, list[tuple[int, str]]] = {"x": [], "y": [], "z": []}
    for index, heading in enumerate(headings):
        if match := re.fullmatch(pattern, heading.name):
            unit = re.sub(r"[^\w°²]|_", "", (match["unit"] or "") + heading.unit.casefold())
            axes[match["axis"]].append((index, unit))
    return [column for columns in axes.values() for column in columns] if all(axes.values()) else []


def _named_columns(header: Header, table: Table) -> _ImuColumns:
    gyro, force = _find_axes(header.headings, _GYRO_STEMS), _find_axes(header.headings, _FORCE_STEMS)
    if max(len(gyro), len(force)) > 3:
        raise header.error("the header names an axis twice", "Keep the columns of one IMU.")
    factors = [_si_factor(header, *axis, _GYRO_UNITS, "rad/s or deg/s") for axis in gyro]
    factors += [_si_factor(header, *axis, _FORCE_UNITS, "m/s^2, g or mg") for axis in force]
    values, stamp = tuple(index for index, _ in gyro + force), header.find_stamp(loosely=True)
    if stamp is None and (0 in values or (0 in header.find(COUNTER_NAME) and _counts_rows(table))):
        raise header.error("the header names no stamp", _ADD_HEADER)
    return _ImuColumns(*(stamp or ((0,), "")), values, tuple(factors))


def _counts_rows(table: Table) -> bool:
    first = table.read([0])["numbers"][:, 0]
    return bool((first[1:] == first[:-1] + 1).sum() > len(first) / 2)


def _si_factor(header: Header, index: int, unit: str, units: dict[str, float], known: str) -> float:
    if not unit:
        return 1.0
    for pattern, factor in units.items():
        if re.fullmatch(pattern, unit):
            return factor
    raise header.error(f"the unit of {short_repr(header.headings[index].text)} is unknown", f"Use {known}.")


def _infer_time_unit(times: Floats, path: AnyPath) -> str:
    """Return the first unit in which `times` (n,) have an IMU's rate or are Unix times."""
    steps, median = np.diff(np.unique(times)), float(np.median(times))
    if not len(steps):
        return "ns"  # any unit will do, since `checked_samples` refuses a single stamp
    step = max(float(np.quantile(steps, 0.9)), mean_period(np.unique(times)))  # most may be within bunches
    for unit in ("s", "ms", "us", "ns"):
        period = step * (TIME_UNITS[unit] / SECOND)
        has_imu_rate = IMU_CHECKS.max_period_s / 1000 <= period < IMU_CHECKS.max_period_s
        if is_unix_time(median, step, unit):
            return unit
        if has_imu_rate:
            slowest, fastest = IMU_CHECKS.usual_rates_hz
            if unit != "s" and not slowest <= 1 / period <= fastest:
                message = f"{path}: the stamps are taken as {unit}, which makes {1 / period:.4g} Hz."
                warn("assumed_time_unit", f"{message} If that is wrong, name their unit, as in stamp[100us].")
            return unit
    raise InputError.at(path, f"the stamps are {step:g} apart, which is no IMU's rate", _ADD_HEADER)


def checked_samples(stamps: Ints, gyro: Floats, force: Floats, source: str, need_force: bool) -> ImuSamples:
    """Sort and clean raw samples, and correct swapped sensors, g and deg/s. Each change gets a warning.

    `stamps` (n,) are in ns. `gyro` and `force` (n, 3) should be in rad/s and m/s^2, in the IMU's frame.
    Without `need_force`, an accelerometer that does not read gravity is accepted.
    """
    stamped = (stamps != 0) | (np.median(stamps) < _DAY_NS)  # among Unix times, ROS's zero means "no time"
    valid = np.asarray((np.abs(gyro) < MAX_READING).all(1) & (np.abs(force) < MAX_READING).all(1) & stamped)
    if ((spread := spread_bunches(stamps[stamped])) != stamps[stamped]).any():
        warn(
            "imu_stamps_bunched",
            f"{source}: the samples were stamped in bunches as they arrived, and are spread at an even rate.",
        )
        stamps = stamps.copy()
        stamps[stamped] = spread
    kept = _time_order(stamps, valid, source)
    stamps, gyro, force = stamps[kept], gyro[kept], force[kept]
    if _are_swapped(gyro, force):
        warn(
            "imu_columns_swapped",
            f"{source}: the gyro's columns hold gravity, so they are taken as the accelerometer's, "
            "and the other way round. Name the columns and their units in a header to be sure.",
        )
        gyro, force = force, gyro
    error, gravity = _gravity_error(force)
    has_gravity = error <= IMU_CHECKS.max_gravity_error
    if need_force and not has_gravity:
        cause = f"the accelerometer reads about {np.median(np.linalg.norm(force, axis=1)):.3g}, not 9.8 m/s^2"
        raise InputError.at(source, cause, "Give its raw readings, with gravity in them, in m/s^2 or g.")
    if has_gravity and gravity != GRAVITY:
        warn("assumed_imu_unit", f"{source}: the accelerometer reads about 1, so it is taken to be in g.")
        force = force * GRAVITY
    samples = ImuSamples(stamps, gyro, force)
    if _is_in_degrees(samples, has_gravity):
        message = f"{source}: the gyro's rates make no sense in rad/s, so they are taken as deg/s."
        warn("assumed_imu_unit", message)
        samples = ImuSamples(stamps, np.radians(gyro), force)
    if (peak := np.quantile(np.linalg.norm(samples.gyro, axis=1), 0.99)) > 2 * IMU_CHECKS.max_rate_rad_s:
        cause = f"the gyro reads up to {np.degrees(peak):.3g}, which is too much even for deg/s"
        raise InputError.at(source, cause, "Convert raw counts to rad/s.")
    return samples


def _time_order(stamps: Ints, valid: Bools, source: str) -> Ints:
    """Return the indices of the valid samples in time order, with the first of each stamp."""
    settings, invalid = IMU_CHECKS, int((~valid).sum())
    if invalid > settings.max_invalid_share * len(valid):
        cause = f"{invalid} of {len(valid)} samples lack a value"
        raise InputError.at(source, cause, "Give the gyro and the accelerometer together at each stamp.")
    if invalid:
        first = format_seconds(stamps[valid.argmin()])
        message = f"{source}: samples that lack a value or a stamp are left out: {invalid}, from {first} s."
        warn("invalid_imu_samples", message)
    rows = np.flatnonzero(valid)
    steps = np.diff(stamps[rows])
    kept = rows[np.unique(stamps[rows], return_index=True)[1]]
    if len(kept) < 2 or (steps == 0).mean() > settings.max_repeated_share:
        cause = f"there are too few different stamps ({len(kept)}, in {len(rows)} samples)"
        raise InputError.at(source, cause, "Give the whole take, and stamps with all their digits.")
    if steps.min() < 0:
        before, after = largest_backward_step(stamps[rows])
        interleaved = (np.abs(np.diff(kept)) > settings.min_interleaved_rows).mean()
        if interleaved > settings.min_interleaved_share and (steps < 0).mean() < settings.max_backward_share:
            cause = f"time jumps back from {before} s to {after} s, and runs over the same span again"
            raise InputError.at(source, cause, "Keep each take in a file of its own.")
        message = f"{source}: samples are out of order ({after} s follows {before} s), and were sorted."
        warn("unsorted_stamps", message)
    if repeats := len(rows) - len(kept):
        message = f"{source}: of samples with one stamp, the first is used. That leaves out {repeats}."
        warn("repeated_stamps", message)
    return kept


def _gravity_error(vectors: Floats) -> tuple[float, float]:
    """Return the median of |log(magnitude / g)| over vectors (n, 3), and the better g of 9.8 and 1."""
    logs = np.log(np.linalg.norm(vectors[:: len(vectors) // 50_000 + 1], axis=1).clip(1e-9))
    return min((float(np.median(np.abs(logs - np.log(gravity)))), gravity) for gravity in (GRAVITY, 1.0))


def _are_swapped(gyro: Floats, force: Floats) -> bool:
    """Whether the gyro's columns look clearly more like gravity than the accelerometer's do."""
    gyro_error, force_error = _gravity_error(gyro)[0], _gravity_error(force)[0]
    limit = IMU_CHECKS.max_gravity_error
    return gyro_error < min(force_error, limit) / 2 and force_error > limit / 3 and bool(force.std(0).any())


def _is_in_degrees(samples: ImuSamples, has_gravity: bool) -> bool:
    """Rates 57 times too high spin the integrated attitude, so that gravity averages out within seconds."""
    settings, rates = IMU_CHECKS, np.linalg.norm(samples.gyro, axis=1)
    if np.quantile(rates, 0.99) > settings.max_rate_rad_s:
        return True
    if not has_gravity or np.quantile(rates, 0.9) < settings.min_test_rate_rad_s:
        return False
    as_radians, as_degrees = _retained_gravity(samples, 1.0), _retained_gravity(samples, np.pi / 180)
    return as_radians < settings.min_retained_gravity and as_degrees > as_radians + settings.min_retained_gain


def _retained_gravity(samples: ImuSamples, gyro_factor: float) -> float:
    """Return the magnitude, in g, of a window's mean specific force in the gyro-integrated world frame."""
    stamps, magnitudes = samples.stamps, []
    for start in np.linspace(0, len(stamps) - 2, IMU_CHECKS.windows, endpoint=False).astype(int):
        stop = max(start + 2, int(np.searchsorted(stamps, stamps[start] + IMU_CHECKS.window_s * SECOND)))
        window = ImuSamples(
            stamps[start:stop], samples.gyro[start:stop] * gyro_factor, samples.force[start:stop]
        )
        world_from_imu = poses.rotation_from_quaternion(Attitude.from_gyro(window).world_from_body)
        magnitudes.append(
            np.linalg.norm(np.einsum("nij,nj->ni", world_from_imu, window.force).mean(0)) / GRAVITY
        )
    return float(np.mean(magnitudes))
