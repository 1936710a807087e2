"""Checked access to the values of another tool's calibration."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.rig import Camera, Rig

MAX_SIDE = 65_536
CHECK = "Check it against the calibration tool's own output."

Size = tuple[int, int]


@dataclass(frozen=True)
class Field:
    """A value, with its file and its place there for messages. A missing one has the value None."""

    value: Any
    path: AnyPath
    place: str = ""

    def __bool__(self) -> bool:
        return self.value is not None

    def __getitem__(self, key: str) -> Field:
        if self and not isinstance(self.value, dict):
            raise self.error(f"expected keys with values, found {short_repr(self.value)}")
        return Field(self.value.get(key) if self else None, self.path, f"{self.place}.{key}".lstrip("."))

    @property
    def names(self) -> list[str]:
        return [key for key in self.value if isinstance(key, str)] if isinstance(self.value, dict) else []

    def one_of(self, *keys: str) -> Field:
        """The child with any of these names, of which the first is reported as missing."""
        present = [key for key in keys if self[key]]
        if len(present) > 1:
            raise self.error(f"both {present[0]} and {present[1]} are given", "Keep one of them.")
        return self[(present or keys)[0]]

    def error(self, cause: str, fix: str = CHECK) -> InputError:
        return InputError.at(self.path, cause, fix, self.place)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report a ValueError, whose arguments are its cause and perhaps the next step, as this field's."""
        try:
            yield
        except ValueError as error:
            raise self.error(*error.args[:2]) from None

    def required(self) -> Any:
        if not self:
            raise self.error("this is missing")
        return self.value

    def entries(self) -> list[Field]:
        if not isinstance(self.required(), list):
            raise self.error(f"expected a list, found {short_repr(self.value)}")
        return [Field(item, self.path, f"{self.place}[{index}]") for index, item in enumerate(self.value)]

    def word(self) -> str:
        return str(self.required()).strip().lower()

    def number(self) -> float:
        try:
            number = math.nan if isinstance(self.required(), bool) else float(self.value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not abs(number) < 1e30:
            raise self.error(f"expected a number, found {short_repr(self.value)}")
        return number

    def numbers(self, count: int | None = None) -> list[float]:
        """A list, a list of rows, or a matrix with `rows`, `cols` and `data`, flattened."""
        is_matrix = isinstance(self.value, dict)
        rows = (self["data"] if is_matrix else self).entries()
        cells = [cell for row in rows for cell in (row.entries() if isinstance(row.value, list) else [row])]
        if len({len(row.value) if isinstance(row.value, list) else None for row in rows}) > 1:
            raise self.error("the rows differ in length")
        if count is None and is_matrix and self["rows"] and self["cols"]:
            count = round(self["rows"].number() * self["cols"].number())
        if count not in (None, len(cells)):
            raise self.error(f"expected {count} numbers, found {len(cells)}")
        return [cell.number() for cell in cells]

    def matrix(self, rows: int, cols: int) -> Floats:
        return np.reshape(self.numbers(rows * cols), (rows, cols))

    def rotation(self) -> Floats:
        return self._as_rotation(self.matrix(3, 3))

    def rigid(self) -> Floats:
        """A 4x4 transform, or its first three rows."""
        matrix = self.matrix(3 if len(self.numbers()) == 12 else 4, 4)
        if not np.allclose(matrix[3:], [0, 0, 0, 1], rtol=0, atol=1e-6):
            raise self.error("this is not a rigid transform: its last row is not 0 0 0 1")
        return poses.compose(self._as_rotation(matrix[:3, :3]), matrix[:3, 3])

    def size(self) -> Size | None:
        """[width, height], if given."""
        if not self:
            return None
        return size_of(*(Field(side, self.path, self.place) for side in self.numbers(2)))

    def _as_rotation(self, matrix: Floats) -> Floats:
        # Loose enough for a matrix that was printed with three decimals.
        if np.abs(matrix @ matrix.T - np.eye(3)).max() > 2e-3 or np.linalg.det(matrix) < 0:
            raise self.error("this is not a rigid transform: it scales, shears or mirrors")
        return poses.nearest_rotation(matrix)


def size_of(width: Field, height: Field) -> Size | None:
    """None if both are missing."""
    if not (width or height):
        return None
    for side in (width, height):
        if not (1 <= side.number() <= MAX_SIDE and side.number().is_integer()):
            raise side.error(f"an image side is a whole number from 1 to {MAX_SIDE}, not {side.number():g}")
    return int(width.number()), int(height.number())


def named_lens(field: Field, model: str, values: dict[str, Field], size: Size | None) -> Lens:
    """A lens from parameters by name. Distortion terms may be absent, but none may be left over."""
    names = MODELS[model][1]
    for name, value in values.items():
        if name not in names and value and value.number() != 0:
            raise value.error(f"the {model} model has no such term", "Calibrate again without it.")
    given = [values.get(name, field[name]) for name in names]
    optional = [name[0] in "kp" for name in names]
    numbers = [
        0.0 if may and not value else value.number() for value, may in zip(given, optional, strict=True)
    ]
    with field.blamed():
        return Lens(model, tuple(numbers), size)


def numbered_rig(lenses: Sequence[Lens], rig_from_cameras: Iterable[Floats], imu: Imu | None = None) -> Rig:
    """A rig of cam0, cam1 and so on."""
    pairs = enumerate(zip(lenses, rig_from_cameras, strict=True))
    return Rig(tuple(Camera(f"cam{index}", lens, pose) for index, (lens, pose) in pairs), imu)
