"""The charts that follow the recording frame by frame."""

import numpy as np

from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number
from p365_core.report.timeline import Panel, Series, Shading, timeline
from p365_gt.report.tables import sigma_frame
from p365_gt.results.assessment import Assessment
from p365_gt.results.clock import clock_of
from p365_gt.results.findings import rms
from p365_gt.results.frames import Status
from p365_gt.solving.covariance import position_sigmas, rotation_sigmas

LEFT_OUT = {
    Status.NO_BOARD: ("no board in view", charts.GREY),
    Status.NOT_IN_MAP: ("boards not in the map", charts.PURPLE),
    Status.AMBIGUOUS: ("two possible poses", charts.SKY),
    Status.UNVERIFIED: ("doubtful marker or board", charts.RED),
    Status.UNCERTAIN: ("too uncertain", charts.ORANGE),
}


def quality_section(result: Assessment) -> Html:
    frames, clock = result.frames, clock_of(result.take)
    measures = [
        ("Position sigma", "mm", 1000 * position_sigmas(frames.covariances)),
        ("Rotation sigma", "deg", np.degrees(rotation_sigmas(frames.covariances))),
        ("Reprojection", "px RMS", frames.reprojection),
    ]
    panels = [
        Panel(title, unit, [Series(clock.times, np.where(frames.posed, values, np.nan))])
        for title, unit, values in measures
    ]
    panels.append(Panel("Seen and used", "boards", [Series(clock.times, frames.boards)], counts=True))
    shadings = []
    for status, (reason, colour) in LEFT_OUT.items():
        chosen = frames.status == status
        shadings.append(Shading(f"{reason} ({counted(chosen.sum(), 'frame')})", chosen, colour))
    bridged = frames.posed & ~frames.sighted
    shadings.append(Shading(f"bridged ({counted(bridged.sum(), 'frame')})", bridged, charts.GREEN))
    text = f"Sigma is the RMS error that a pose's covariance predicts, {sigma_frame(result)}."
    if result.take.rig_size > 1:
        text += " A board counts once for each camera that sees it."
    if not frames.sighted.all():
        text += " Shaded frames have no pose from the boards, and are left out unless bridged."
    return blocks.section(
        "Uncertainty and boards seen", blocks.note(text), timeline(clock.times, clock.title, panels, shadings)
    )


def halves_section(result: Assessment) -> Html:
    title, halves, clock = "Independent check: two halves of the boards", result.halves, clock_of(result.take)
    if halves is None:
        return blocks.section(title, blocks.note("Not possible here: too few frames see two boards."))
    times = clock.times[halves.frames]
    distance = Series(times, 1000 * halves.distances, f"found: {number(1000 * rms(halves.distances))} mm RMS")
    expected = Series(
        clock.times[[0, -1]],
        np.full(2, 1000 * halves.expected),
        f"expected from the covariances: {number(1000 * halves.expected)} mm RMS",
        charts.GREY,
        "dash",
    )
    panels = [
        Panel("Distance apart", "mm", [distance, expected]),
        Panel("Angle apart", "deg", [Series(times, np.degrees(halves.angles))]),
    ]
    text = (
        "The trajectory was solved twice, each time from a different half of the boards, and the two were "
        f"compared in {counted(len(times), 'frame')} after a rigid fit. Print scale and calibration are "
        "common to both halves, so this check cannot see an error in those."
    )
    return blocks.section(title, blocks.note(text), timeline(clock.times, clock.title, panels))
