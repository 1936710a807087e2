"""The report's charts: quality over time, the split-half check, error across the image, sample frames."""

from base64 import b64encode

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number, tag
from p365_core.report.plots import ErrorField, Panel, Series, Shading, field_chart, timeline
from p365_core.sensors.lens import Lens
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.residuals import Residuals
from p365_gt.observations.appearance import GapCause
from p365_gt.observations.sequence import Snapshot
from p365_gt.pipeline.results.assessment import Assessment
from p365_gt.pipeline.results.report.gaps import cause_shadings
from p365_gt.pipeline.results.residuals import outline_in_image, rms, solved_residuals

_LEFT_OUT = {
    Status.NO_BOARD: ("no board found", charts.GREY),
    Status.NOT_IN_MAP: ("boards not in the map", charts.PURPLE),
    Status.AMBIGUOUS: ("two possible poses", charts.SKY),
    Status.UNVERIFIED: ("doubtful marker or board", charts.RED),
    Status.UNCERTAIN: ("too uncertain", charts.ORANGE),
}
_USED, _UNUSED, _POINTS = "#19e3ff", "#ff5c39", "#ffd60a"
_MAX_FIELD_POINTS, _MAX_DRAWN_POINTS = 20_000, 4000  # of one camera, and of one sample frame
_JPEG_QUALITY = 75

# The top of the error field's colour scale is the largest of these.
_TOP_PERCENTILE = 98  # of the cells, so that one outlier does not wash out the rest
_TOP_MEDIANS = 3.0  # so that an even error looks calm
_MIN_TOP_PX = 0.001


def quality_section(result: Assessment) -> Html:
    """Each frame's sigmas, reprojection error and boards, with the frames that lack a pose shaded."""
    frames, axis = result.frames, result.time_axis
    measures = [
        ("Position sigma", "mm", 1000 * position_sigmas(frames.covariances)),
        ("Rotation sigma", "deg", np.degrees(rotation_sigmas(frames.covariances))),
        ("Reprojection", "px RMS", frames.reprojection),
    ]
    panels = [
        Panel(title, unit, [Series(axis.times, np.where(frames.posed, values, np.nan))])
        for title, unit, values in measures
    ]
    panels.append(Panel("Seen and used", "boards", [Series(axis.times, frames.boards)], counts=True))
    causes = np.where(frames.posed, GapCause.NONE, frames.causes)
    shadings = cause_shadings(causes)
    for status, (reason, colour) in _LEFT_OUT.items():
        chosen = (frames.status == status) & (causes == GapCause.NONE)
        shadings.append(Shading(f"{reason} ({counted(chosen.sum(), 'frame')})", chosen, colour))
    bridged = frames.posed & ~frames.sighted
    shadings.append(Shading(f"bridged ({counted(bridged.sum(), 'frame')})", bridged, charts.GREEN))
    text = f"Sigma is the RMS error that a pose's covariance predicts, {result.gauge}."
    if result.sequence.rig_size > 1:
        text += " A board counts once for each camera that sees it."
    if not frames.sighted.all():
        text += " Shaded frames have no pose from the boards, and are left out unless bridged."
    return blocks.section(
        "Uncertainty and boards seen", blocks.note(text), timeline(axis.times, axis.title, panels, shadings)
    )


def halves_section(result: Assessment) -> Html:
    """The split-half error over time, beside what the covariances predict."""
    title, halves, axis = "Independent check: two halves of the boards", result.halves, result.time_axis
    if halves is None:
        return blocks.section(title, blocks.note("Not possible here: too few frames see two boards."))
    times = axis.times[halves.frames]
    distance = Series(times, 1000 * halves.distances, f"found: {number(1000 * rms(halves.distances))} mm RMS")
    name = f"expected from the covariances: {number(1000 * halves.expected)} mm RMS"
    expected = Series(axis.times[[0, -1]], np.full(2, 1000 * halves.expected), name, charts.GREY, "dash")
    panels = [
        Panel("Distance apart", "mm", [distance, expected]),
        Panel("Angle apart", "deg", [Series(times, np.degrees(halves.angles))]),
    ]
    text = (
        "The trajectory was solved twice, each time from a different half of the boards, and the two were "
        f"compared in {counted(len(times), 'frame')} after a rigid fit. Print scale and calibration are "
        "common to both halves, so this check cannot see an error in those."
    )
    return blocks.section(title, blocks.note(text), timeline(axis.times, axis.title, panels))


def reprojection_section(result: Assessment) -> Html:
    """A map of the reprojection error for each camera, all on one colour scale."""
    cameras = result.sequence.cameras
    residuals = {index: _sample_residuals(result, index) for index in range(len(cameras))}
    fields = {
        index: ErrorField.of_points(_image_size(result, index, each), each.pixels, each.offsets, each.sizes)
        for index, each in residuals.items()
        if len(each.sizes)
    }
    cells = np.concatenate([field.rms[field.counts > 0] for field in fields.values()])
    median, high = np.percentile(cells, [50, _TOP_PERCENTILE]).tolist()
    top = max(high, _TOP_MEDIANS * median, _MIN_TOP_PX)
    figures = []
    for index, field in fields.items():
        sizes = residuals[index].sizes
        caption = f"{number(rms(sizes), 'px')} RMS over {counted(len(sizes), 'point')}."
        if cameras[index].lens.size is None:
            caption += " The image's size is not known, so the frame ends with the points."
        chart = field_chart(field, top, 400 if len(fields) > 1 else 520)
        figures.append(blocks.figure(cameras[index].name, chart, caption))
    text = (
        "Colour is the size of the error in each part of the image; grey parts saw no board. Arrows are its "
        f"mean, from predicted to measured, and span a cell at {number(top, 'px', 2)} or more. A pattern of "
        "long arrows suggests a poor calibration. Long recordings are sampled."
    )
    unused = [camera.name for index, camera in enumerate(cameras) if index not in fields]
    return blocks.section(
        "Reprojection error across the image",
        blocks.note(text),
        blocks.note(f"No sighting was used from {', '.join(unused)}.") if unused else None,
        blocks.columns(*figures) if len(figures) > 1 else figures[0],
    )


def _sample_residuals(result: Assessment, camera: int) -> Residuals:
    """The residuals of a random sample of sightings. Every nth could be the same board in each frame."""
    sightings, used = result.solved.observed.sightings, result.solved.estimate.used
    shuffled = np.random.default_rng(0).permutation(used[sightings.cameras[used] == camera])
    count = np.searchsorted(np.cumsum(sightings.counts[shuffled]), _MAX_FIELD_POINTS) + 1
    return solved_residuals(result.solved, camera, np.sort(shuffled[:count]))


def _image_size(result: Assessment, camera: int, errors: Residuals) -> tuple[int, int]:
    width, height = np.ceil(errors.pixels.max(0) + 0.5).clip(1).astype(int).tolist()
    return result.sequence.cameras[camera].lens.size or (width, height)


def overlay_section(result: Assessment) -> Html | None:
    """The snapshots, with the solution drawn over them through the lens; None without images."""
    if not result.sequence.snapshots:
        return None
    text = (
        "Cyan: the map's boards, projected from the solved pose. Yellow: the measured points. "
        "Red: a board that was seen but not used."
    )
    figures = (_snapshot_figure(result, snapshot) for snapshot in result.sequence.snapshots)
    wide = any(camera.lens.model == "equirect" for camera in result.rig.cameras)  # boards are small there
    return blocks.section(
        "Sample frames", blocks.note(text), *(figures if wide else [blocks.columns(*figures)])
    )


def _snapshot_figure(result: Assessment, snapshot: Snapshot) -> Html:
    frames, frame, sightings = result.frames, snapshot.frame, result.solved.observed.sightings
    indices = np.flatnonzero((sightings.frames == frame) & (sightings.cameras == snapshot.camera))
    title = result.time_axis.label(frame).capitalize()
    if result.sequence.rig_size > 1:
        title += f", {result.sequence.cameras[snapshot.camera].name}"
    if frames.sighted[frame]:
        caption = f"{counted(frames.boards[frame], 'board')}, {number(frames.reprojection[frame], 'px')} RMS."
    elif frames.posed[frame]:
        caption = "Bridged."
    else:
        caption = f"Left out: {_LEFT_OUT[Status(frames.status[frame])][0]}."
    return blocks.figure(title, _picture(result, snapshot, indices), caption)


def _picture(result: Assessment, snapshot: Snapshot, indices: Ints) -> Html:
    """An SVG in the full image's pixels, so that the overlay stays sharp on the reduced one."""
    estimate, observed = result.solved.estimate, result.solved.observed
    sightings, lens = observed.sightings, estimate.lenses[snapshot.camera]
    (width, height), used = lens.known_size, estimate.assigned[indices] >= 0
    camera_from_board = sightings.camera_from_board[indices, 0]
    camera_from_board[used] = estimate.camera_from_nominal(sightings, indices[used])
    jpeg = cv2.imencode(".jpg", snapshot.image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    source = f"data:image/jpeg;base64,{b64encode(jpeg.tobytes()).decode()}"
    parts = [
        tag("image", href=source, x=-0.5, y=-0.5, width=width, height=height, preserveAspectRatio="none")
    ]
    if used.any():
        parts.append(_dots(solved_residuals(result.solved, snapshot.camera, indices[used]).pixels))
    for board, pose, is_used in zip(sightings.boards[indices].tolist(), camera_from_board, used, strict=True):
        corners = poses.transform(pose, observed.boards[board].layout.outline)
        parts += _board_outline(lens, board, corners, _USED if is_used else _UNUSED)
    font_size = max(width, height) / (90 if lens.model == "equirect" else 55)
    view = {"viewBox": f"-0.5 -0.5 {width} {height}", "font_size": f"{font_size:.1f}"}
    return tag("svg", *parts, class_="picture", role="img", aria_label="A frame with its boards", **view)


def _dots(pixels: Floats) -> Html:
    shown = pixels[:: len(pixels) // _MAX_DRAWN_POINTS + 1].tolist()
    dots = "".join(f"M{u:.1f} {v:.1f}h.01" for u, v in shown)
    return tag("path", d=dots, stroke=_POINTS, stroke_width=4 if len(shown) < 100 else 2.4)


def _board_outline(lens: Lens, board: int, corners: Floats, colour: str) -> list[Html]:
    runs = outline_in_image(lens, corners)
    lines = "".join("M" + " ".join(f"{u:.1f},{v:.1f}" for u, v in run.tolist()) for run in runs)
    parts = [tag("path", d=lines, stroke=colour, stroke_width=1.3)]
    outline = np.vstack([np.empty((0, 2)), *runs])
    outline = outline[lens.in_image(outline)]
    if len(outline):
        margin = max(lens.known_size) / 80
        u, v = _label_position(outline, margin).clip(margin, np.subtract(lens.known_size, margin))
        parts.append(tag("text", str(board), x=f"{u:.0f}", y=f"{v:.0f}", fill=colour))
    return parts


def _label_position(outline: Floats, margin: float) -> Floats:
    """A pixel just above the outline's top, where a number hides nothing of the board."""
    top = outline[outline[:, 1].argmin()]
    near = outline[np.abs(outline[:, 0] - top[0]) < 4 * margin]  # not the part beyond a seam
    return np.array([near[:, 0].mean(), top[1] - 0.7 * margin])
