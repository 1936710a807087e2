"""What the user knows of the site, read and checked against the boards before any long work."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.formats.surveys import Distance, MarkerCorner, SurveyedPoint, read_distances, read_survey
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.targets.board import BoardSet
from p365_gt.mapping.model.board_map import BoardMap, load_map
from p365_gt.mapping.settings import SETTINGS, parse_parts

_CAMERA_BLOCKS = frozenset({"lenses", "rig_from_camera"})


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """n surveyed points: `points` (n, 3) on their `boards`, at `positions` (n, 3) in the survey's world.

    Only `trusted` ones are used. Their errors are `sigma_factor` times their stated `sigmas` (n,), in metres.
    `print_scale` is what a first comparison with the images shows.
    """

    source: str
    names: tuple[str, ...]
    markers: Ints
    boards: Ints
    points: Floats
    positions: Floats
    sigmas: Floats
    trusted: Bools
    sigma_factor: float = 1.0
    print_scale: float = 1.0

    def fix_a_frame(self, rows: Ints) -> bool:
        """Whether these points determine a rotation: they must lie well off any one line."""
        if len(rows) < 3:
            return False
        weights = self.sigmas[rows] ** -2
        centred = self.positions[rows] - np.average(self.positions[rows], 0, weights)
        about_line = np.linalg.eigvalsh((centred.T * weights) @ centred)[:2].sum()
        from_noise = 3 * len(rows)
        return bool(about_line - from_noise > SETTINGS.max_frame_sigma_rad**-2)

    def unanchored_error(self) -> UnsolvableError:
        """The error for a survey that fixes no part of the map."""
        rejected = "; ".join(
            name for name, trusted in zip(self.names, self.trusted, strict=True) if not trusted
        )
        return UnsolvableError(
            f"{self.source} fixes no part of the map. Boards that are filmed together need three surveyed "
            "points that agree with the images and are not in a line. "
            + (f"These agree least: {rejected}." if rejected else "Check the ids, or survey more markers.")
        )


@dataclass(frozen=True, eq=False)
class SiteConstraints:
    """The options that add to a map's sightings. `coplanar` has groups of board numbers.

    `refine_intrinsics` frees the lenses and the rig without a test. `hold` names state blocks.
    """

    saved_map: BoardMap | None = None
    distances: Sequence[Distance] = ()
    coplanar: Sequence[Sequence[int]] = ()
    refine_intrinsics: bool = False
    control_points: ControlPoints | None = None
    hold: frozenset[str] = frozenset()

    @property
    def forced_blocks(self) -> frozenset[str]:
        """The blocks of the calibration that are freed without a test."""
        return _CAMERA_BLOCKS - self.hold if self.refine_intrinsics else frozenset()

    @property
    def held_blocks(self) -> frozenset[str]:
        """The blocks that stay as given.

        A saved map's own errors must not bend a lens, unless that is asked for.
        """
        return self.hold | _CAMERA_BLOCKS if self.saved_map and not self.refine_intrinsics else self.hold


def load_constraints(
    boards: BoardSet,
    saved_map: BoardMap | AnyPath | None,
    distances: AnyPath | None,
    coplanar: Sequence[Sequence[int]],
    refine_intrinsics: bool,
    survey: AnyPath | None = None,
    hold: Sequence[str] = (),
) -> SiteConstraints:
    """Read the files. Raises InputError if one names a board or marker that `boards` lacks."""
    board_map = saved_map if isinstance(saved_map, BoardMap | None) else load_map(saved_map)
    if board_map is not None:
        _check_numbers(str(saved_map), [board.number for board in board_map.boards], boards)
    for group in coplanar:
        _check_numbers("--coplanar", group, boards)
    measured = [] if distances is None else _load_distances(distances, boards)
    if survey is not None and saved_map is not None:
        fix = "Give one: a map that was made with the survey is already in its world."
        raise InputError.at("--survey", "this and --map would each fix the world frame", fix)
    control_points = None if survey is None else _load_control_points(survey, boards)
    return SiteConstraints(
        board_map, measured, coplanar, refine_intrinsics, control_points, parse_parts(hold)
    )


def _check_numbers(source: AnyPath, numbers: Sequence[int], boards: BoardSet) -> None:
    for number in numbers:
        if not 0 <= number < len(boards):
            cause = f"the boards file has no board {number}, only 0 to {len(boards) - 1}"
            raise InputError.at(source, cause, "Check that the two belong together.")


def _load_distances(path: AnyPath, boards: BoardSet) -> list[Distance]:
    distances = read_distances(path)
    for distance in distances:
        for end in (distance.start, distance.end):
            if isinstance(end, MarkerCorner) and boards.locate(np.array([end.marker]))[0][0] < 0:
                cause = f"marker {end.marker} belongs to no one board in the boards file"
                raise InputError.at(path, cause, "Correct its id.", f"line {distance.line}")
    return distances


def _load_control_points(path: AnyPath, boards: BoardSet) -> ControlPoints:
    surveyed = read_survey(path)
    markers = np.array([point.marker for point in surveyed])
    numbers, indices = boards.locate(markers)
    points = []
    for point, number, index in zip(surveyed, numbers.tolist(), indices.tolist(), strict=True):
        _check_surveyed_marker(path, point, boards, number)
        corners = boards[number].layout.marker_corners[index]
        points.append([*(corners.mean(0) if point.corner is None else corners[point.corner]), 0.0])
    control_points = ControlPoints(
        source=str(path),
        names=tuple(point.name for point in surveyed),
        markers=markers,
        boards=numbers,
        points=np.array(points),
        positions=np.array([point.position for point in surveyed]),
        sigmas=np.array([point.sigma or SETTINGS.survey_sigma_m for point in surveyed]),
        trusted=np.ones(len(surveyed), bool),
    )
    if not control_points.fix_a_frame(np.arange(len(surveyed))):
        cause = "the points are fewer than three, or for their sigma too near one line, to fix a world frame"
        raise InputError.at(path, cause, "Measure a marker well off that line, such as one higher up.")
    return control_points


def _check_surveyed_marker(path: AnyPath, point: SurveyedPoint, boards: BoardSet, number: int) -> None:
    if number < 0:
        cause = f"marker {point.marker} belongs to no one board in the boards file"
        raise InputError.at(path, cause, "Correct its id, or list its board.", f"line {point.line}")
    size = boards[number].layout.marker_size * boards[number].layout.stretch.mean()
    if point.size is not None and abs(point.size / size - 1) > SETTINGS.max_survey_size_error:
        cause = f"marker {point.marker} is {1000 * point.size:g} mm wide, and "
        cause += f"{1000 * size:g} mm in the boards file"
        raise InputError.at(path, cause, "Measure its black square, and correct one.", f"line {point.line}")
