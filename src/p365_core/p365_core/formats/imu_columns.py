"""Which column of an IMU's text file holds what, and in which unit."""

import math
import re
from dataclasses import dataclass

from p365_core.errors import InputError
from p365_core.formats.table_header import TIME_UNITS
from p365_core.formats.text import shown
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import Heading, readings
from p365_core.imu import GRAVITY

ADD_HEADER = "Start the file with a header such as: stamp[ns],gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z."

_GYRO = r"w|ω|g|gyr|gyro|gyroscope|omega|ang(ular)?(vel|velocity|rate)|rotationrate|wrss"
_FORCE = r"a|f|acc|accl|accel|accelerometer|alpha|(lin|linear)?acc(el|eleration)?|(specific)?force|arss"
_PER_SECOND = r"(per)?(s|sec|second)?1?"
_GYRO_UNITS = {
    rf"r(ad|adians?)?p?{_PER_SECOND}": 1.0,
    rf"(°|d|deg|degrees?)p?{_PER_SECOND}": math.pi / 180,
}
_FORCE_UNITS = {r"m(p|per)?(s|sec)(2|²|s)": 1.0, "g": GRAVITY, "mg": GRAVITY / 1000}
_SECONDS, _NANOSECONDS = r"(.*stamp|t|time)?(secs?|seconds)", r"(.*stamp|t|time)?(n|nano)(secs?|seconds)"
_TIMES = (r".*headerstamp", r"(time)?stamps?", r"t|ts|times?", _SECONDS, r".*(time|stamp|elapsed).*")


@dataclass(frozen=True)
class ImuColumns:
    """Places, and the `factors` that take the gyro's and then the accelerometer's columns to SI units."""

    stamp: tuple[int, ...] = (0,)
    time_unit: str = ""
    values: tuple[int, ...] = (1, 2, 3, 4, 5, 6)
    factors: tuple[float, ...] = (1.0,) * 6


def named_columns(grid: Grid) -> ImuColumns | None:
    """From the line nearest above the rows that names a gyro's three axes. The accelerometer's may lack."""
    lines = [*grid.above, ""]
    for index in reversed(range(len(grid.above))):
        named = [found for found in readings(*lines[index : index + 2]) if _vector(found, _GYRO)]
        fitting = [found for found in named if grid.filled <= len(found) <= grid.width]
        if fitting:
            return _Header(grid, index + 1, fitting[0]).columns()
        if named and not lines[index].lstrip().startswith(("#", "%", "//")):
            cause = f"the header has {len(named[0])} names for rows of {grid.filled} cells"
            raise InputError.at(grid.path, cause, ADD_HEADER, f"line {index + 1}")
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


@dataclass(frozen=True)
class _Header:
    grid: Grid
    line: int
    headings: list[Heading]

    def columns(self) -> ImuColumns:
        gyro, force = _vector(self.headings, _GYRO), _vector(self.headings, _FORCE)
        if max(len(gyro), len(force)) > 3:
            raise self._error("the header names an axis twice", "Keep the columns of one IMU.")
        factors = [self._factor(*axis, _GYRO_UNITS, "rad/s or deg/s") for axis in gyro]
        factors += [self._factor(*axis, _FORCE_UNITS, "m/s^2, g or mg") for axis in force]
        values = tuple(place for place, _ in gyro + force)
        return ImuColumns(*self._stamp(values), values, tuple(factors))

    def _error(self, cause: str, fix: str) -> InputError:
        return InputError.at(self.grid.path, cause, fix, f"line {self.line}")

    def _factor(self, place: int, unit: str, units: dict[str, float], known: str) -> float:
        factors = [factor for pattern, factor in units.items() if re.fullmatch(pattern, unit)]
        if unit and not factors:
            raise self._error(f"the unit of {shown(self.headings[place].text)} is unknown", f"Use {known}.")
        return factors[0] if unit else 1.0

    def _find(self, pattern: str) -> list[int]:
        return [place for place, heading in enumerate(self.headings) if re.fullmatch(pattern, heading.name)]

    def _stamp(self, taken: tuple[int, ...]) -> tuple[tuple[int, ...], str]:
        seconds, nanoseconds = self._find(_SECONDS), self._find(_NANOSECONDS)
        if seconds and nanoseconds:
            return (seconds[0], nanoseconds[0]), "s"
        for place in (place for pattern in _TIMES for place in self._find(pattern)):
            heading = self.headings[place]
            if heading.unit and heading.unit not in TIME_UNITS:
                raise self._error(f"the unit of {shown(heading.text)} is unknown", "Use s, ms, us or ns.")
            return (place,), heading.unit
        if 0 in taken:
            raise self._error("the header names no stamp", ADD_HEADER)
        return (0,), ""
