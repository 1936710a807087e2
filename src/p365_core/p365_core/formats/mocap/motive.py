"""OptiTrack Motive's CSV: a line of settings, then rows that name each column's asset, quantity and axis."""

from itertools import groupby

import numpy as np

from p365_core.formats.mocap.export import Columns, Convention, Export
from p365_core.formats.mocap.sheet import Sheet, stamps_of_times
from p365_core.formats.table_header import MAX_TITLE_ROWS
from p365_core.formats.text import shown
from p365_core.formats.trajectories.track import rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats

_Asset = tuple[str, str, dict[tuple[str, str], int]]  # type, name, and the column of each quantity and axis


def read_motive(sheet: Sheet, export: Export) -> None:
    first, *rows = _header_rows(sheet)
    cells = sheet.cells(first)
    settings = {key.lower(): value for key, value in zip(cells[::2], cells[1::2], strict=False)}
    metres, width = sheet.metres(settings.get("length units", ""), first), len(sheet.cells(rows[0]))
    axes = [cell.lower() for cell in sheet.cells(rows[-1], width)]
    if not axes[1].startswith("time"):
        raise sheet.error(rows[-1], "the second column is not the time")
    block = sheet.block(rows[-1] + 1, len(sheet.lines), len(axes))
    stamps, assets = stamps_of_times(block, 1), _assets(sheet, rows, axes)
    measured = {name for kind, name, _ in assets if kind == "marker"}
    in_world = settings.get("coordinate space", "global").lower() == "global"  # else bones follow parents
    for kind, name, places in assets:
        if any(("position", axis) not in places for axis in "xyz"):
            continue
        position = [places["position", axis] for axis in "xyz"]
        if kind == "rigid body" or (kind == "bone" and in_world):
            order, convention = _convention(sheet, settings.get("rotation type", "quaternion"), first)
            if any(("rotation", axis) not in places for axis in order):
                raise sheet.error(rows[-1], f"{name} lacks a column of its rotation")
            rotation = [places["rotation", axis] for axis in order]
            export.add(name, Columns(block, stamps, position, metres, rotation, convention))
        elif kind == "marker" or (kind == "rigid body marker" and name not in measured):
            export.add(name, Columns(block, stamps, position, metres))


def _header_rows(sheet: Sheet) -> list[int]:
    """The settings, the types, the names, any ids and parents, the quantities and the axes."""
    rows = sheet.filled(range(min(len(sheet.lines), 2 * MAX_TITLE_ROWS)))
    starts = [sheet.first_cell(row) for row in rows]
    first = starts.index("format version") if "format version" in starts else 0
    if "frame" not in starts[first + 4 :] or len(sheet.cells(rows[first + 1])) < 3:
        raise sheet.error(rows[first], "Motive's rows of types, names and axes do not follow this line")
    return rows[first : starts.index("frame", first + 4) + 1]


def _assets(sheet: Sheet, rows: list[int], axes: list[str]) -> list[_Asset]:
    *labels, quantities = (sheet.cells(row, len(axes)) for row in rows[:-1])
    runs = groupby(range(2, len(axes)), lambda place: [row[place] for row in labels])
    return [
        (key[0].lower(), key[1], {(quantities[place].lower(), axes[place]): place for place in places})
        for key, places in runs
    ]


def _convention(sheet: Sheet, name: str, row: int) -> tuple[str, Convention]:
    if name.lower() == "quaternion":
        return "xyzw", rotations_from_quaternions
    if name.lower() == "xyz":
        return "xyz", _from_xyz_degrees
    raise sheet.error(row, f"the rotation type {shown(name)} is not read", "Export with Quaternion.")


def _from_xyz_degrees(angles: Floats) -> tuple[Floats, Bools]:
    x, y, z = (poses.rotation_from_vector(np.radians(angles) * axis) for axis in np.eye(3))
    return x @ y @ z, np.zeros(len(angles), bool)
