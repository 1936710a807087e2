"""What a result says about its survey: in words, for summary.json and in the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, counted
from p365_gt.mapping.model.constraints import ControlPoints
from p365_gt.mapping.solve import MapSolution

_MOST_NAMED = 10
_MOST_ROWS = 1000
_FLAT = 0.02  # a flat survey's thickness over its length
_LEVEL = np.cos(np.radians(20))
_HEADER = ("Point", "Sigma (mm)", "x (mm)", "y (mm)", "z (mm)", "Distance (mm)", "Remarks")


def survey_findings(solved: MapSolution) -> list[str]:
    marks = solved.estimate.control_points
    return [] if marks is None else [*_blunders(solved, marks), *_spread(marks), *_flatness(solved, marks)]


def survey_summary(solved: MapSolution) -> dict[str, Any] | None:
    """A `residual` is the solved position minus the surveyed one."""
    marks = solved.estimate.control_points
    if marks is None:
        return None
    rows, _, positions = solved.estimate.locate(marks, only_trusted=False)
    residuals, trusted = positions - marks.positions[rows], marks.trusted[rows]
    return {
        "used": int(trusted.sum()),
        "residual_rms": float(np.sqrt(np.mean((residuals[trusted] ** 2).sum(1)))),
        "sigma_factor": marks.sigma_factor,
        "disagreeing_markers": np.unique(marks.markers[rows[~trusted]]).tolist(),
        "unmapped_markers": np.setdiff1d(marks.markers, marks.markers[rows]).tolist(),
        "points": [
            {"point": marks.names[row], "sigma": float(marks.sigmas[row]), "residual": residual, "used": used}
            for row, residual, used in zip(rows.tolist(), residuals.tolist(), trusted.tolist(), strict=True)
        ],
    }


def survey_section(solved: MapSolution) -> Html | None:
    summary = survey_summary(solved)
    if summary is None:
        return None
    points = sorted(summary["points"], key=lambda p: (p["used"], -np.linalg.norm(p["residual"]) / p["sigma"]))
    text = (
        f"{counted(summary['used'], 'surveyed point')} fix the world frame, and lie "
        f"{1000 * summary['residual_rms']:.1f} mm (RMS) from where they are solved. "
        "The table has solved minus surveyed, the worst first."
    )
    if unmapped := summary["unmapped_markers"]:
        text += f" Surveyed, but not in the map: {counted(len(unmapped), 'marker')}."
    table = blocks.table(_HEADER, map(_row, points[:_MOST_ROWS]), [0, 6])
    return blocks.section("Survey", blocks.note(text), table)


def _row(point: dict[str, Any]) -> list[Content]:
    residual = 1000 * np.array(point["residual"])
    return [
        point["point"],
        f"{1000 * point['sigma']:.1f}",
        *(f"{value:+.1f}" for value in residual.tolist()),
        f"{np.linalg.norm(residual):.1f}",
        "" if point["used"] else blocks.flagged("disagrees, and is not used"),
    ]


def _blunders(solved: MapSolution, marks: ControlPoints) -> Iterator[str]:
    rows, _, positions = solved.estimate.locate(marks, only_trusted=False)
    misses, wrong = np.linalg.norm(positions - marks.positions[rows], axis=1), ~marks.trusted[rows]
    markers = np.unique(marks.markers[rows[wrong]]).tolist()
    for marker in markers[:_MOST_NAMED]:
        worst = int((misses * (wrong & (marks.markers[rows] == marker))).argmax())
        yield (
            f"The survey disagrees with the images about {marks.names[rows[worst]]}, by "
            f"{1000 * misses[worst]:.0f} mm, so that measurement is not used. "
            "Measure it again, and check its id."
        )
    if len(markers) > _MOST_NAMED:
        yield f"It disagrees about these markers too: {', '.join(map(str, markers[_MOST_NAMED:]))}."


def _spread(marks: ControlPoints) -> Iterator[str]:
    if marks.sigma_factor > 1:
        yield (
            f"The surveyed points stray from the images by {marks.sigma_factor:.1f} times their sigma, and the "
            "covariances allow for that. Check the sigmas in the survey, and the calibration."
        )


def _flatness(solved: MapSolution, marks: ControlPoints) -> Iterator[str]:
    """A flat survey's mirror image fits too, turned over. Cameras above a level one are the usual case."""
    rows = solved.estimate.locate(marks)[0]
    centre = marks.positions[rows].mean(0)
    variances, axes = np.linalg.eigh(np.cov(marks.positions[rows].T))
    thickness, _, length = np.sqrt(variances.clip(0))
    side = (np.nanmean(solved.estimate.world_from_rig[:, :3, 3], 0) - centre) @ axes[:, 0]
    towards: Floats = axes[:, 0] * (1 if side >= 0 else -1)
    if (
        thickness < max(_FLAT * length, 2 * marks.sigma_factor * np.median(marks.sigmas[rows]))
        and towards[2] < _LEVEL
    ):
        direction = ", ".join(f"{value:.2f}" for value in towards.round(2) + 0.0)
        yield (
            "The surveyed points lie in one plane, so their mirror image would fit as well. The cameras come "
            f"out on its side towards ({direction}). If they were on the other, the survey's axes are "
            "left-handed: negate one. A surveyed point off that plane settles it."
        )
