"""The report on frames without a board: each cause with a thumbnail, and the images' figures over time."""

from base64 import b64encode

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.report import blocks, charts
from p365_core.report.blocks import Content, Html, counted, tag
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_gt.frontend.identification.gap_causes import DIAGNOSES, count_causes
from p365_gt.observations.appearance import SETTINGS, GapCause
from p365_gt.pipeline.results.assessment import Assessment

# None of these is the colour of a status, with which they share a chart.
_COLOURS = {
    GapCause.DARK: "#000000",
    GapCause.BRIGHT: "#f0e442",
    GapCause.BLURRED: "#332288",
    GapCause.COVERED: "#8c510a",
    GapCause.TOO_FAR: "#e7298a",
    GapCause.OUT_OF_VIEW: "#8fa8b8",
}


def cause_shadings(causes: Ints) -> list[Shading]:
    """A band for each `GapCause` among the frames' (n,)."""
    return [
        Shading(f"{DIAGNOSES[cause].label} ({counted(count, 'frame')})", causes == cause, _COLOURS[cause])
        for cause, count in count_causes(causes).items()
    ]


def gaps_section(result: Assessment) -> Html | None:
    """A row for each cause, with its longest gap and the advice; None if no frame has one."""
    rows: list[list[Content]] = []
    when = result.time_axis.label
    for cause, count in count_causes(result.frames.causes).items():
        is_chosen, diagnosis = result.frames.causes == cause, DIAGNOSES[cause]
        runs = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False)).reshape(-1, 2)
        first, end = runs[np.diff(runs).argmax()]
        longest = when(first) if end - first == 1 else f"{when(first)} to {when(end - 1)}"
        span = tag("span", longest, style="white-space: nowrap")
        example = _thumbnail(result, cause, (first + end) // 2)
        text = f"{diagnosis.text[0].upper()}{diagnosis.text[1:]}."
        rows.append([diagnosis.label.capitalize(), f"{count:,}", span, example, text])
    table = blocks.table(("Cause", "Frames", "Longest gap", "Example", "What to do"), rows, [0, 2, 3, 4])
    note = blocks.note("Bridged frames count too. frames.csv gives each frame's cause.")
    return blocks.section("Why frames show no board", note, table) if rows else None


def _thumbnail(result: Assessment, cause: GapCause, near: int) -> Html | None:
    """Of the frames with this cause that have one, the nearest to frame `near`."""
    thumbnails = result.sequence.appearance.thumbnails
    if not (frames := [frame for frame in thumbnails if result.frames.causes[frame] == cause]):
        return None
    frame = min(frames, key=lambda each: abs(each - near))
    source = f"data:image/jpeg;base64,{b64encode(thumbnails[frame]).decode()}"
    picture = tag("img", src=source, alt="A frame without a board", class_="thumbnail")
    return tag("figure", picture, tag("figcaption", result.time_axis.label(frame)))


def images_section(result: Assessment) -> Html | None:
    """Sharpness and brightness over time, with the causes shaded; None without images."""
    appearance, axis, causes = result.sequence.appearance, result.time_axis, result.frames.causes
    if not len(appearance.frames):
        return None
    sampled = appearance.has_board
    figures = appearance.columns

    def series(values: Floats) -> list[Series]:
        in_gaps = np.full(len(causes), np.nan)
        in_gaps[appearance.frames[~sampled]] = values[~sampled]
        with_boards = Series(axis.times[appearance.frames[sampled]], values[sampled])
        return [with_boards, Series(axis.times, in_gaps, colour=charts.RED)]

    panels = [
        Panel("Sharpness", "1 / px", series(1 / figures["blur"])),
        Panel("Brightness", "% of white", series(100 * figures["brightness"])),
    ]
    text = (
        "Sharpness is one over the width of the sharp edges; an image without edges has none. Orange: every "
        f"frame without a board. Blue: one in {SETTINGS.sample_period_frames} of the others."
    )
    if result.sequence.rig_size > 1:
        text += " Each is measured in the camera that last saw the most boards."
    chart = timeline(axis.times, axis.title, panels, cause_shadings(causes))
    return blocks.section("Sharpness and brightness", blocks.note(text), chart)
