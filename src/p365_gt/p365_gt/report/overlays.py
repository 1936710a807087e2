"""A few frames, with the solution drawn over them through the real lens."""

from base64 import b64encode

import cv2
import numpy as np

from p365_core import poses
from p365_core.arrays import Floats, Ints
from p365_core.lenses.lens import Lens
from p365_core.report import blocks
from p365_core.report.blocks import Html, counted, number, tag
from p365_gt.outlines import outline_in_image
from p365_gt.report.over_time import LEFT_OUT
from p365_gt.results.assessment import Assessment
from p365_gt.results.clock import clock_of
from p365_gt.results.frames import Status
from p365_gt.results.residuals import residuals
from p365_gt.take import Snapshot

_USED, _UNUSED, _POINTS = "#19e3ff", "#ff5c39", "#ffd60a"
_MOST_POINTS = 4000
_JPEG_QUALITY = 75


def overlay_section(result: Assessment) -> Html | None:
    if not result.take.snapshots:
        return None
    text = (
        "Cyan: the map's boards, projected from the solved pose. Yellow: the measured points. "
        "Red: a board that was seen but not used."
    )
    figures = (_figure(result, snapshot) for snapshot in result.take.snapshots)
    wide = any(camera.lens.model == "equirect" for camera in result.rig.cameras)  # boards are small there
    return blocks.section(
        "Sample frames", blocks.note(text), *(figures if wide else [blocks.columns(*figures)])
    )


def _figure(result: Assessment, snapshot: Snapshot) -> Html:
    frames, frame, seen = result.frames, snapshot.frame, result.solved.problem.sightings
    which = np.flatnonzero((seen.frames == frame) & (seen.cameras == snapshot.camera))
    title = clock_of(result.take).when(frame).capitalize()
    if result.take.rig_size > 1:
        title += f", {result.take.cameras[snapshot.camera].name}"
    if frames.sighted[frame]:
        caption = f"{counted(frames.boards[frame], 'board')}, {number(frames.reprojection[frame], 'px')} RMS."
    elif frames.posed[frame]:
        caption = "Bridged."
    else:
        caption = f"Left out: {LEFT_OUT[Status(frames.status[frame])][0]}."
    return blocks.figure(title, _picture(result, snapshot, which), caption)


def _picture(result: Assessment, snapshot: Snapshot, which: Ints) -> Html:
    """An SVG in the full image's pixels, so that the overlay stays sharp on the reduced one."""
    estimate, problem = result.solved.estimate, result.solved.problem
    seen, lens = problem.sightings, estimate.lenses[snapshot.camera]
    (width, height), used = lens.known_size, estimate.assigned[which] >= 0
    camera_from_board = seen.camera_from_board[which, 0]
    camera_from_board[used] = estimate.camera_from_nominal(seen, which[used])
    jpeg = cv2.imencode(".jpg", snapshot.image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    source = f"data:image/jpeg;base64,{b64encode(jpeg.tobytes()).decode()}"
    parts = [
        tag("image", href=source, x=-0.5, y=-0.5, width=width, height=height, preserveAspectRatio="none")
    ]
    if used.any():
        parts.append(_dots(residuals(result.solved, snapshot.camera, which[used]).pixels))
    for board, pose, is_used in zip(seen.boards[which].tolist(), camera_from_board, used, strict=True):
        corners = poses.transform(pose, problem.boards[board].layout.outline)
        parts += _board(lens, board, corners, _USED if is_used else _UNUSED)
    letters = max(width, height) / (90 if lens.model == "equirect" else 55)
    view = {"viewBox": f"-0.5 -0.5 {width} {height}", "font_size": f"{letters:.1f}"}
    return tag("svg", *parts, class_="picture", role="img", aria_label="A frame with its boards", **view)


def _dots(pixels: Floats) -> Html:
    shown = pixels[:: len(pixels) // _MOST_POINTS + 1].tolist()
    dots = "".join(f"M{u:.1f} {v:.1f}h.01" for u, v in shown)
    return tag("path", d=dots, stroke=_POINTS, stroke_width=4 if len(shown) < 100 else 2.4)


def _board(lens: Lens, board: int, corners: Floats, colour: str) -> list[Html]:
    runs = outline_in_image(lens, corners)
    lines = "".join("M" + " ".join(f"{u:.1f},{v:.1f}" for u, v in run.tolist()) for run in runs)
    parts = [tag("path", d=lines, stroke=colour, stroke_width=1.3)]
    rim = np.vstack([np.empty((0, 2)), *runs])
    rim = rim[lens.in_image(rim)]
    if len(rim):
        margin = max(lens.known_size) / 80
        u, v = _above(rim, margin).clip(margin, np.subtract(lens.known_size, margin))
        parts.append(tag("text", str(board), x=f"{u:.0f}", y=f"{v:.0f}", fill=colour))
    return parts


def _above(rim: Floats, margin: float) -> Floats:
    """A spot just over the outline's top, where a number hides nothing of the board."""
    top = rim[rim[:, 1].argmin()]
    near = rim[np.abs(rim[:, 0] - top[0]) < 4 * margin]  # not the part beyond a seam
    return np.array([near[:, 0].mean(), top[1] - 0.7 * margin])
