"""The files of TUM monoVO: times.txt, pcalib.txt and vignette.png."""

from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from p365_core.formats.calibration.plain import number_rows
from p365_core.formats.text.files import read_text
from p365_core.formats.text.header import TIME_UNITS, Column, has_header
from p365_core.formats.text.table import read_table
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

LEVELS = 256
_MILLISECONDS = {unit: nanoseconds / 1e6 for unit, nanoseconds in TIME_UNITS.items()}
_EXPOSURE = Column("exposure", aliases=("exposure_time", "shutter"), units=_MILLISECONDS)
_ROWS = "Give a row for each image, in order: its exposure, or TUM's id, stamp and exposure."


def exposures_beside(sweep: Path) -> Path:
    for file in (sweep / "times.txt", sweep.absolute().with_name("times.txt")):
        if file.is_file():
            return file
    raise InputError.at(
        sweep, "there is no times.txt in or beside it", "Give the exposures with --exposures."
    )


def read_exposures(path: Path) -> Floats:
    """Only their ratios matter, so any one unit will do."""
    rows = None if has_header(path, [_EXPOSURE]) else number_rows(read_text(path), path)
    if rows is None:
        parts = []
        for chunk in read_table(path, [_EXPOSURE]):
            chunk.refuse(chunk["exposure"] <= 0, "the exposure is not positive")
            parts.append(chunk["exposure"])
        return np.concatenate([np.empty(0), *parts])
    for row in rows:
        if len(row.value) != len(rows[0].value) or len(row.value) not in (1, 3):
            raise row.error(f"this row has {len(row.value)} values", _ROWS)
        if row.entries()[-1].number() <= 0:
            raise row.error("the exposure is not positive", _ROWS)
    for before, row in pairwise(rows if len(rows[0].value) == 3 else ()):
        if row.entries()[0].number() <= before.entries()[0].number():
            raise row.error("the ids do not increase", "Keep the rows in the order of the images.")
    return np.array([row.entries()[-1].number() for row in rows])


def read_response(path: Path) -> Floats:
    values = np.array([value for row in number_rows(read_text(path), path) or () for value in row.numbers()])
    if len(values) != LEVELS or not (np.diff(values) > 0).all():
        cause = f"a pcalib.txt holds {LEVELS} increasing numbers, and this file does not"
        raise InputError.at(path, cause, "Give one, or the images of an exposure sweep.")
    return normalised(values)


def normalised(response: Floats) -> Floats:
    """From 0 to 255, as TUM's reader makes it."""
    return np.asarray((LEVELS - 1) * (response - response[0]) / (response[-1] - response[0]))


def write_response(path: Path, response: Floats) -> None:
    path.write_text(" ".join(f"{value:.9g}" for value in response) + "\n", encoding="utf-8")


def write_vignette(path: Path, vignette: Floats) -> None:
    """16 bits, and never zero, since readers divide by it."""
    levels = np.rint(65535 * vignette).clip(1, 65535).astype(np.uint16)
    path.write_bytes(cv2.imencode(".png", levels)[1].tobytes())
