"""The board map, and its file, map.yaml."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import FormatOne, Integer, Number, Pose, Strict
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.arguments import checked
from p365_core.runtime.display import Displayed
from p365_gt.observations.sheet_shape import RIPPLE_SIZE


@dataclass(frozen=True, eq=False, repr=False)
class MappedBoard(Displayed):
    """A board in one place. `covariance` (6, 6) is position, then rotation, along the world's axes.

    Each board has one `main` place. One printed twice also has a `copy`; one that was moved, an `earlier`
    place. The last four fields give the sheet's shape, as docs/ground-truth.md defines it.
    """

    number: int
    world_from_board: Floats
    covariance: Floats | None = None
    sightings: int = 0
    kind: Literal["main", "copy", "earlier"] = "main"
    doubtful: bool = False
    warp: tuple[float, ...] = (0.0, 0.0, 0.0)
    aspect: float = 0.0
    shear: float = 0.0
    ripple: tuple[float, ...] = (0.0,) * RIPPLE_SIZE

    def _facts(self) -> dict[str, object]:
        position = " ".join(f"{value:.3f}" for value in self.world_from_board[:3, 3])
        return {"number": self.number, "kind": self.kind, "at": f"{position} m", "sightings": self.sightings}


@dataclass(frozen=True, eq=False, repr=False)
class BoardMap(Displayed):
    """`print_scale` is the boards' true size over the size in the boards file."""

    boards: tuple[MappedBoard, ...]
    print_scale: float = 1.0

    def _facts(self) -> dict[str, object]:
        return {"boards": len(self.boards), "print scale": f"{self.print_scale:.4f}"}


def trusted(board_map: BoardMap | None) -> list[MappedBoard]:
    """The places that a new recording can build on. Doubtful boards are solved again, unless all are."""
    current = [board for board in board_map.boards if board.kind != "earlier"] if board_map else []
    return [board for board in current if not board.doubtful] or current


class _Place(Pose):
    covariance: list[list[Number]] | None = None
    sightings: Annotated[Integer, Field(ge=0)] = 0
    doubtful: bool = False
    warp: Annotated[list[Number], Field(min_length=3, max_length=3)] = Field(default=[0.0, 0.0, 0.0])
    aspect: Annotated[Number, Field(gt=-0.5, lt=0.5)] = 0.0
    shear: Annotated[Number, Field(gt=-0.5, lt=0.5)] = 0.0
    ripple: list[Number] = Field(default=[0.0] * RIPPLE_SIZE, min_length=RIPPLE_SIZE, max_length=RIPPLE_SIZE)

    @field_validator("covariance")
    @classmethod
    def _is_a_covariance(cls, rows: list[list[float]] | None) -> list[list[float]] | None:
        if rows is not None and [len(row) for row in rows] != [6] * 6:
            raise ValueError("a covariance has 6 rows of 6 numbers", "Correct it, or leave it out.")
        if rows is not None and np.linalg.eigvalsh(rows)[0] < -1e-4 * np.abs(rows).max():
            raise ValueError("this covariance has a negative variance", "Correct it, or leave it out.")
        return rows


class _Board(_Place):
    copies: list[_Place] = Field(default_factory=list)
    earlier: list[_Place] = Field(default_factory=list)


class _MapFile(Strict):
    format: FormatOne = 1
    transform: Literal["world_from_board"] = "world_from_board"
    print_scale: Annotated[Number, Field(gt=0.5, lt=2)] = 1.0
    boards: Annotated[dict[Annotated[Integer, Field(ge=0)], _Board], Field(min_length=1)]


@checked
def load_map(path: AnyPath) -> BoardMap:
    """Read a map.yaml, or the one in a result folder."""
    path = Path(path, "map.yaml") if Path(path).is_dir() else path
    saved = validate(_MapFile, read_document(path), path)
    boards = []
    for number, board in saved.boards.items():
        boards.append(_mapped(number, board, "main"))
        boards += [_mapped(number, place, "copy") for place in board.copies]
        boards += [_mapped(number, place, "earlier") for place in board.earlier]
    return BoardMap(tuple(boards), saved.print_scale)


def _mapped(number: int, place: _Place, kind: Literal["main", "copy", "earlier"]) -> MappedBoard:
    world_from_board = poses.compose(poses.rotation_from_quaternion(place.orientation), place.position)
    covariance = None if place.covariance is None else np.array(place.covariance)
    return MappedBoard(
        number,
        world_from_board,
        covariance,
        place.sightings,
        kind,
        place.doubtful,
        tuple(place.warp),
        place.aspect,
        place.shear,
        tuple(place.ripple),
    )


def write_map(path: Path, board_map: BoardMap) -> None:
    boards = {board.number: _entry(board) for board in board_map.boards if board.kind == "main"}
    for board in board_map.boards:
        if board.kind != "main":
            boards[board.number].setdefault("copies" if board.kind == "copy" else "earlier", []).append(
                _entry(board)
            )
    header = {"format": 1, "transform": "world_from_board", "print_scale": board_map.print_scale}
    write_document(path, header | {"boards": dict(sorted(boards.items()))})


def _entry(board: MappedBoard) -> dict[str, Any]:
    entry = {
        "position": board.world_from_board[:3, 3].round(9) + 0.0,
        "orientation": poses.quaternion_from_rotation(board.world_from_board).round(12) + 0.0,
        "sightings": board.sightings,
    }
    if board.doubtful:
        entry["doubtful"] = True
    for key in ("warp", "aspect", "shear", "ripple"):
        if np.any(value := getattr(board, key)):
            entry[key] = np.round(value, 9).tolist()
    if board.covariance is not None:
        entry["covariance"] = [[float(f"{value:.6g}") for value in row] for row in board.covariance]
    return entry
