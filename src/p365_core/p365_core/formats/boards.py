"""Board descriptions: p365's boards.yaml, and the board files of Princeton365, Kalibr and Basalt."""

from __future__ import annotations

from dataclasses import asdict
from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import ANY_CASE, FormatOne, Integer, Number, Strict
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.targets import aruco
from p365_core.targets.board import BoardRun, BoardSet, Kind, Layout

MIN_LENGTH_M = 1e-5
MAX_LENGTH_M = 2.0  # a printed size above this is in millimetres
MAX_PRINT_ERROR = 0.15  # "fit to page" shrinks a print by up to a tenth
MAX_ASPECT_ERROR = 0.03  # a printer's feed is off by under 1 %

_KALIBR_DEFAULTS = {"dictionary": "DICT_APRILTAG_36h11", "border_bits": 2}
_REQUIRED_KEYS: dict[Kind, tuple[str, ...]] = {
    "grid": ("cols", "rows", "gap"),
    "aprilgrid": ("cols", "rows", "gap"),
    "charuco": ("cols", "rows", "square_size"),
    "marker": (),
}


def load_boards(path: AnyPath) -> BoardSet:
    """Read a board file, whose format is recognised by its keys."""
    data = read_document(path)
    try:
        return BoardSet(_read_runs(data if isinstance(data, dict) else {}, path))
    except ValueError as error:
        cause, fix, *_ = *error.args, "Check the first id, the number of boards and the dictionary."
        raise InputError.at(path, cause, fix) from None


def load_chessboard(path: AnyPath) -> tuple[int, int] | None:
    """Return the inner corners across and down of Kalibr's checkerboard target, or None for other files."""
    data = read_document(path)
    if _target_type(data) != "checkerboard":
        return None
    target = validate(_KalibrCheckerboard, data, path)
    if target.rowSpacingMeters != target.colSpacingMeters:
        raise InputError.at(path, "the rows and columns differ in spacing", "Use a board of squares.")
    return target.targetCols, target.targetRows


def _target_type(data: Any) -> str:
    return str(data.get("target_type")).strip().lower() if isinstance(data, dict) else ""


def write_boards(path: AnyPath, boards: BoardSet) -> None:
    """Write a boards.yaml."""
    write_document(path, {"format": 1, "boards": [_entry_from_run(run) for run in boards.runs]})


def _check_length(length: float) -> float:
    if length > MAX_LENGTH_M:
        raise ValueError(f"{length:g} looks like millimetres", f"Give sizes in metres: {length / 1000:g}.")
    if length < MIN_LENGTH_M:
        raise ValueError(f"{length:g} is too small for a printed size", "Give a positive size in metres.")
    return length


def _canonical_dictionary(name: str) -> str:
    """Return one spelling for each dictionary: OpenCV has both 36H11 and 36h11."""
    known = {known.upper(): known for known in sorted(aruco.dictionary_names())}
    wanted = "DICT_" + name.strip().upper().removeprefix("DICT_")
    if wanted not in known:
        close = known[get_close_matches(wanted[:60], known, 1, 0)[0]]
        raise ValueError(
            f"OpenCV has no dictionary {short_repr(name)}", f"Use one of its names, such as {close}."
        )
    return known[wanted]


_Length = Annotated[Number, AfterValidator(_check_length)]
_Side = Annotated[Integer, Field(ge=1, le=200)]
_Count = Annotated[Integer, Field(ge=1, le=100_000)]
_Dictionary = Annotated[str, AfterValidator(_canonical_dictionary)]


class _BoardEntry(Strict):
    """One entry of boards.yaml: `count` boards of one layout."""

    kind: Annotated[Kind, ANY_CASE]
    dictionary: _Dictionary
    cols: _Side = 1
    rows: _Side = 1
    marker_size: _Length
    gap: _Length = 0.0
    square_size: _Length = 0.0
    border_bits: Annotated[Integer, Field(ge=1, le=4)] = 1
    legacy: bool = False
    inverted: bool = False
    measured_width: Annotated[Number, Field(gt=0)] = 0.0
    measured_height: Annotated[Number, Field(gt=0)] = 0.0
    measured_sigma: Annotated[Number, Field(gt=0)] = 0.0
    marker_rotation: Annotated[Integer, Field(ge=0, le=270, multiple_of=90)] = 0
    first_id: Annotated[Integer, Field(ge=0, le=100_000)] = 0
    count: _Count = 1

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, data: Any) -> Any:
        is_aprilgrid = isinstance(data, dict) and str(data.get("kind")).strip().lower() == "aprilgrid"
        return _KALIBR_DEFAULTS | data if is_aprilgrid else data

    @model_validator(mode="after")
    def _check_kind(self) -> _BoardEntry:
        for key in _REQUIRED_KEYS[self.kind]:
            if key not in self.model_fields_set:
                raise ValueError(f"a board of kind {self.kind} needs {key}", "Add it.")
        for key in sorted(_unused_keys(self.kind)):
            if getattr(self, key) != _BoardEntry.model_fields[key].default:
                raise ValueError(
                    f"a board of kind {self.kind} has no {key}", "Remove it, or change the kind."
                )
        _check_layout(self.layout())
        _check_measured(self.layout())
        return self

    def layout(self) -> Layout:
        return Layout(**self.model_dump(exclude={"first_id", "count"}))


class _BoardsFile(Strict):
    format: FormatOne = 1
    boards: Annotated[list[_BoardEntry], Field(min_length=1, max_length=5000)]


class _KalibrTarget(Strict):
    """Kalibr's AprilGrid target. Basalt's JSON has the same keys, without the type."""

    model_config = ConfigDict(extra="ignore")

    target_type: Annotated[Literal["aprilgrid"], ANY_CASE] = "aprilgrid"
    tagCols: _Side
    tagRows: _Side
    tagSize: _Length
    tagSpacing: Annotated[Number, Field(gt=0, le=5)]
    # Forks of Kalibr add these two.
    codeOffset: Annotated[Integer, Field(ge=0, le=100_000)] = 0
    blackTagBorder: Annotated[Integer, Field(ge=1, le=4)] = 2

    def run(self) -> BoardRun:
        shape = self.tagSize, self.tagCols, self.tagRows, round(self.tagSize * self.tagSpacing, 12)
        layout = Layout("aprilgrid", "DICT_APRILTAG_36h11", *shape, border_bits=self.blackTagBorder)
        return BoardRun(layout, self.codeOffset)


class _KalibrCheckerboard(Strict):
    model_config = ConfigDict(extra="ignore")

    targetCols: Annotated[Integer, Field(ge=3, le=99)]
    targetRows: Annotated[Integer, Field(ge=3, le=99)]
    rowSpacingMeters: Number
    colSpacingMeters: Number


class _PrincetonSection(Strict):
    """The `grid` or `charuco` section of Princeton365's board file."""

    model_config = ConfigDict(extra="ignore")

    board_type: Annotated[Literal["grid", "charuco"] | None, ANY_CASE] = None
    dictionary: _Dictionary
    cols: _Side
    rows: _Side
    square_length: _Length
    marker_separation: _Length | None = None
    marker_length: _Length | None = None
    total_markers: Integer | None = None
    num_boards: _Count

    def run(self, section: str) -> BoardRun:
        kind, shape = self.board_type or section, (self.cols, self.rows)
        if kind == "grid" and self.marker_separation:
            layout = Layout("grid", self.dictionary, self.square_length, *shape, self.marker_separation)
        elif kind == "charuco" and self.marker_length:
            layout = Layout("charuco", self.dictionary, self.marker_length, *shape, 0.0, self.square_length)
        else:
            key = "marker_separation" if kind == "grid" else "marker_length"
            raise ValueError(f"{section}.{key} is missing", "Add it.")
        _check_layout(layout)
        if self.total_markers not in (None, layout.marker_count):
            cause = (
                f"{section}.total_markers is {self.total_markers}, but the board has {layout.marker_count}"
            )
            raise ValueError(cause, "Check rows and cols.")
        return BoardRun(layout, 0, self.num_boards)


class _PrincetonFile(Strict):
    grid: _PrincetonSection | None = None
    charuco: _PrincetonSection | None = None


def _read_runs(data: dict[Any, Any], path: AnyPath) -> list[BoardRun]:
    if "boards" in data or "format" in data:
        return [_run_from_entry(entry, path) for entry in validate(_BoardsFile, data, path).boards]
    if _target_type(data) in ("checkerboard", "circlegrid"):
        fix = "Film a board with markers. Only p365 calibrate intrinsics takes a plain checkerboard."
        raise ValueError(f"a {_target_type(data)} has no markers to tell its corners apart", fix)
    if data.keys() & {"target_type", "tagCols", "tagSize"}:
        return [validate(_KalibrTarget, data, path).run()]
    if data.get("grid") or data.get("charuco"):
        return [_princeton_run(validate(_PrincetonFile, data, path), path)]
    raise ValueError(
        "this file describes no boards",
        "Give a boards.yaml with a list of boards, or a board file of Princeton365, Kalibr or Basalt.",
    )


def _princeton_run(file: _PrincetonFile, path: AnyPath) -> BoardRun:
    sections = [(name, section) for name, section in file if section]
    if len(sections) > 1:
        warn(
            "ambiguous_board_file",
            f"{path} has both a grid and a charuco section, whose marker ids clash. Using grid; "
            "if you printed the ChArUco boards, remove the grid section.",
        )
    name, section = sections[0]
    run: BoardRun = section.run(name)
    return run


def _run_from_entry(entry: _BoardEntry, path: AnyPath) -> BoardRun:
    if entry.kind == "aprilgrid" and entry.gap > entry.marker_size:
        warn(
            "aprilgrid_gap",
            f"{path}: an AprilGrid's gap of {entry.gap:g} m is wider than its tags. "
            "If that is Kalibr's tagSpacing, multiply it by marker_size.",
        )
    return BoardRun(entry.layout(), entry.first_id, entry.count)


def _entry_from_run(run: BoardRun) -> dict[str, Any]:
    unused = _unused_keys(run.layout.kind)
    entry = {key: value for key, value in asdict(run.layout).items() if key not in unused and value}
    return entry | {"first_id": run.first_id, "count": run.count}


def _unused_keys(kind: Kind) -> set[str]:
    """Return the layout keys that do not apply to a kind of board."""
    keys = {"cols", "rows", "gap", "square_size"} - set(_REQUIRED_KEYS[kind])
    return keys if kind == "charuco" else keys | {"legacy"}


def _check_measured(layout: Layout) -> None:
    if layout == layout.as_designed:
        return
    if not (layout.measured_width and layout.measured_height):
        raise ValueError(
            "measured_width and measured_height are both needed", "Measure the pattern both ways."
        )
    across, down = layout.stretch
    if max(abs(layout.stretch - 1)) > MAX_PRINT_ERROR or abs(across / down - 1) > MAX_ASPECT_ERROR:
        measured, designed = ("{:g} x {:g} m".format(*each.size) for each in (layout, layout.as_designed))
        raise ValueError(
            f"no printer turns a pattern of {designed} into the measured {measured}",
            "Give the whole pattern's width and height, in metres.",
        )
    if layout.measured_sigma > MAX_ASPECT_ERROR * min(layout.size):
        raise ValueError(
            f"a measured_sigma of {layout.measured_sigma:g} m is too large", "Give it in metres."
        )


def _check_layout(layout: Layout) -> None:
    if layout.kind == "charuco" and min(layout.cols, layout.rows) < 2:
        raise ValueError("a ChArUco board has at least 2 squares each way", "Count squares in cols and rows.")
    if layout.kind == "charuco" and layout.marker_size >= layout.square_size:
        cause = f"a marker of {layout.marker_size:g} m does not fit in a square of {layout.square_size:g} m"
        raise ValueError(cause, "Check the two sizes.")
