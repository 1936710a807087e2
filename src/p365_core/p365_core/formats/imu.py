"""IMU samples in a text file."""

from pathlib import Path

import numpy as np

from p365_core.formats.imu_checks import checked_samples
from p365_core.formats.imu_columns import ADD_HEADER, ImuColumns, named_columns
from p365_core.formats.table_header import TIME_UNITS
from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.header import layout_by_header
from p365_core.formats.trajectories.headings import warn_of_unknown_header
from p365_core.formats.trajectories.times import read_stamps
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import ImuSamples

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
