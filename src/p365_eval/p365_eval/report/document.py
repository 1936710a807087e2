"""The report from top to bottom."""

from importlib.metadata import version
from pathlib import Path

from p365_core.report import blocks
from p365_core.report.page import write_page
from p365_eval.describing import circumstances, figures
from p365_eval.report.flow import flow_section
from p365_eval.report.motion import lost_section, path_section, time_section
from p365_eval.score import Score

_MOST_TILES = 6  # one row


def write_report(path: Path, score: Score) -> None:
    summary = score.summary
    estimate, reference = (Path(summary[side]["source"]).name for side in ("estimate", "reference"))
    rows = figures(summary)
    tiles = [(name, value, remark.partition(";")[0]) for name, value, remark in rows[:_MOST_TILES]]
    inputs = [(f"{side.title()} poses", _track(summary[side])) for side in ("reference", "estimate")]
    content = [
        blocks.warnings([each["message"] for each in summary["diagnoses"]] + summary["warnings"]),
        blocks.headlines(tiles),
        path_section(score),
        time_section(score),
        flow_section(score),
        lost_section(score),
        blocks.section("All figures", blocks.table(("Figure", "Value", "Details"), rows, (0, 2))),
        blocks.section(
            "How it was scored", blocks.table(("Item", "Value"), inputs + circumstances(summary), (0, 1))
        ),
    ]
    subtitle = f"against {reference} · {summary['protocol']} protocol · p365 {version('p365')}"
    write_page(path, f"Score: {estimate}", subtitle, content)


def _track(track: dict[str, object]) -> str:
    return f"{track['poses']:,} valid and {track['lost']:,} lost, in {track['source']} ({track['kind']})"
