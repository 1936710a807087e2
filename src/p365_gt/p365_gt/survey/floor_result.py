"""The result of `p365 survey markers`: markers.json, and the folder that holds it."""

import math
from pathlib import Path
from typing import Any

from p365_core.formats.distances import read_distances
from p365_core.formats.documents import write_document
from p365_core.formats.floor_tables import read_templates
from p365_core.runtime import warnings as notices
from p365_core.runtime.output import check_folder, whole_folder
from p365_gt.survey.floor_map import FloorMap, Measured, map_floor
from p365_gt.survey.templates import fill_in

MARKER = "markers.json"


def survey_markers(
    distances: Path, templates: Path | None = None, mirror: bool = False, output: Path | None = None
) -> dict[str, Any]:
    """The content of markers.json."""
    with notices.collected() as warnings:
        if output is not None:
            check_folder(output, MARKER)
        measured, laid = read_distances(distances), read_templates(templates) if templates else []
        floor = map_floor(measured, mirror)
        summary = _summary(floor, fill_in(floor, laid, templates) if templates else {}, mirror, warnings)
    if output is not None:
        from p365_gt.survey.floor_report import write_report

        with whole_folder(output, MARKER) as folder:
            write_document(folder / MARKER, summary)
            write_report(folder / "report.html", distances.name, summary)
    return summary


def _summary(
    floor: FloorMap, filled: dict[str, complex], mirror: bool, warnings: list[str]
) -> dict[str, Any]:
    squares = [each.residual**2 for each in floor.distances if each.residual is not None and not each.blunder]
    return {
        "format": 1,
        "points": {
            name: [round(point.real, 6) + 0.0, round(point.imag, 6) + 0.0]
            for name, point in (floor.points | filled).items()
        },
        "sigmas": floor.sigmas,
        "undetermined": floor.undetermined,
        "blunders": [_row(each) for each in floor.distances if each.blunder],
        "distances": [_row(each) for each in floor.distances if not each.blunder],
        "residual_rms": math.sqrt(sum(squares) / max(len(squares), 1)),
        "mirrored": mirror,
        "warnings": warnings,
    }


def _row(measured: Measured) -> dict[str, Any]:
    row = measured.distance
    ends = {"from": str(row.start), "to": str(row.end)}
    return ends | {"line": row.line, "measured": row.length, "residual": measured.residual}
