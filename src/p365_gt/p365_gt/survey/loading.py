"""A survey file, checked against the boards."""

import numpy as np

from p365_core.formats.surveys import SurveyedPoint, read_survey
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_core.targets.board import BoardSet
from p365_gt.solving.marks import Marks

DEFAULT_SIGMA = 0.005  # m
_SIZE_TOLERANCE = 0.02


def load_marks(path: AnyPath, boards: BoardSet) -> Marks:
    surveyed = read_survey(path)
    markers = np.array([point.marker for point in surveyed])
    numbers, indices = boards.locate(markers)
    points = []
    for point, number, index in zip(surveyed, numbers.tolist(), indices.tolist(), strict=True):
        _check_marker(path, point, boards, number)
        corners = boards[number].layout.marker_corners[index]
        points.append([*(corners.mean(0) if point.corner is None else corners[point.corner]), 0.0])
    marks = Marks(
        str(path),
        tuple(point.name for point in surveyed),
        markers,
        numbers,
        np.array(points),
        np.array([point.position for point in surveyed]),
        np.array([point.sigma or DEFAULT_SIGMA for point in surveyed]),
        np.ones(len(surveyed), bool),
    )
    if not marks.fix_a_frame(np.arange(len(surveyed))):
        cause = "the points are fewer than three, or for their sigma too near one line, to fix a world frame"
        raise InputError.at(path, cause, "Measure a marker well off that line, such as one higher up.")
    return marks


def _check_marker(path: AnyPath, point: SurveyedPoint, boards: BoardSet, number: int) -> None:
    if number < 0:
        cause = f"marker {point.marker} belongs to no one board in the boards file"
        raise InputError.at(path, cause, "Correct its id, or list its board.", f"line {point.line}")
    size = boards[number].layout.marker_size
    if point.size is not None and abs(point.size / size - 1) > _SIZE_TOLERANCE:
        cause = f"marker {point.marker} is {1000 * point.size:g} mm wide, and "
        cause += f"{1000 * size:g} mm in the boards file"
        raise InputError.at(path, cause, "Measure its black square, and correct one.", f"line {point.line}")
