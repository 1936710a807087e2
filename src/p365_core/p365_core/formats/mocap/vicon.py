"""Vicon Tracker's and Nexus's CSV: sections of a title, a rate, names, axes and units, and then rows."""

import math
import re
from functools import partial

import numpy as np

from p365_core.formats.mocap.export import Columns, Convention, Export
from p365_core.formats.mocap.sheet import Sheet, stamps_of_frames
from p365_core.formats.text import shown
from p365_core.formats.trajectories.track import rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats

_READ = ("objects", "segments", "trajectories")
_OTHERS = ("devices", "events", "joints", "model outputs")
_RADIANS = {"rad": 1.0, "deg": math.pi / 180}
_HEADING = re.compile(r"(?:(global|local) angle\s*(?:\((.*?)\))?\s*)?(.*)", re.IGNORECASE)


def read_vicon(sheet: Sheet, export: Export) -> None:
    titles = [row for row in range(len(sheet.lines)) if sheet.first_cell(row) in _READ + _OTHERS]
    if not titles:
        raise sheet.error(0, "no line starts a section of Objects, Segments or Trajectories")
    for start, stop in zip(titles, [*titles[1:], len(sheet.lines)], strict=True):
        if sheet.first_cell(start) in _READ:
            _read_section(sheet, start, stop, export)


def _read_section(sheet: Sheet, start: int, stop: int, export: Export) -> None:
    rows = sheet.filled(range(start + 1, min(stop, start + 20)))[:4]
    if len(rows) < 4 or sheet.first_cell(rows[2]) != "frame":
        raise sheet.error(start, "the rate, the names, the axes and the units do not follow this line")
    axes = [cell.upper() for cell in sheet.cells(rows[2])]
    headings, units = (sheet.cells(row, len(axes)) for row in (rows[1], rows[3]))
    block = sheet.block(rows[3] + 1, stop, len(axes))
    stamps = stamps_of_frames(block, 0, sheet.rate(sheet.first_cell(rows[0]), rows[0]))
    firsts = [place for place in range(2, len(axes)) if headings[place]]
    for first, end in zip(firsts, [*firsts[1:], len(axes)], strict=False):
        places = {axes[place]: place for place in reversed(range(first, end))}
        heading = _HEADING.fullmatch(headings[first])
        assert heading
        subject, _, part = heading[3].partition(":")
        name = subject if subject == part else heading[3]
        if {"RX", "RY", "RZ", "TX", "TY", "TZ"} <= set(places) and (heading[1] or "").lower() != "local":
            position = [places[axis] for axis in ("TX", "TY", "TZ")]
            rotation = [places[axis] for axis in ("RX", "RY", "RZ", "RW") if axis in places]
            convention = _convention(sheet, rows, len(rotation), heading[2] or "", units[rotation[0]])
            metres = sheet.metres(units[position[0]], rows[3])
            export.add(name, Columns(block, stamps, position, metres, rotation, convention))
        elif {"X", "Y", "Z"} <= set(places):
            position = [places[axis] for axis in "XYZ"]
            export.add(name, Columns(block, stamps, position, sheet.metres(units[position[0]], rows[3])))


def _convention(sheet: Sheet, rows: list[int], count: int, style: str, unit: str) -> Convention:
    if count == 4:
        return rotations_from_quaternions
    fix = "Export rotations as quaternions or helical angles."
    if style.lower() not in ("", "helical"):
        raise sheet.error(rows[1], f"rotations as {shown(style)} are not read", fix)
    if unit.lower() not in _RADIANS:
        raise sheet.error(rows[3], f"the angle unit {shown(unit)} is unknown", fix)
    return partial(_from_helical, _RADIANS[unit.lower()])


def _from_helical(radians: float, vectors: Floats) -> tuple[Floats, Bools]:
    return poses.rotation_from_vector(vectors * radians), np.linalg.norm(vectors, axis=1) * radians > 7
