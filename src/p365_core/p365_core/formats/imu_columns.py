"""Which column of an IMU's text file holds what, and in which unit."""

import math
import re
from dataclasses import dataclass

from p365_core.formats.text import shown
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import Heading, Named, headers_above
from p365_core.sensors.imu import GRAVITY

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
        raise header.error(f"the unit of {shown(header.headings[place].text)} is unknown", f"Use {known}.")
    return factors[0] if unit else 1.0
