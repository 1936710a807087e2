"""`p365 views`: pinhole videos from a 360 or fisheye recording."""

from __future__ import annotations

from contextlib import ExitStack, closing
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from p365_capture.commands.options import CameraOption, UseOption
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import VIEWS
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn

if TYPE_CHECKING:
    from p365_capture.recordings.recording import Recording
    from p365_capture.views.renderer import View, ViewRenderer


_FRAMES_FOR_RATE = 4


def views(
    recording: Annotated[Path, typer.Argument(help="A video, a folder of images or a ROS bag.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    camera: CameraOption = None,
    view: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:KEY=VALUE,...]",
            help="A view to render; repeatable. Keys: pan (right), tilt (up), roll (clockwise) and fov "
            "(across the width) in degrees, and size as WxH. Default: user and down.",
        ),
    ] = None,
    use: UseOption = None,
) -> None:
    """Render pinhole videos, with their calibrations, from a 360 or fisheye recording."""
    from p365_capture.recordings.recording import open_recording
    from p365_capture.views.renderer import ViewRenderer, check_coverage, parse_views
    from p365_core.formats.calibration import write_rig
    from p365_core.sensors.rig import Camera, Rig

    wanted = parse_views(view or ["user", "down"], "--view", taken=[Path(VIEWS.main_file).stem])
    with ResultFolder(output, VIEWS, [recording, camera]) as destination:
        source = open_recording(recording, camera, use or (), colour=True)
        renderer = ViewRenderer(source.rig, wanted)
        check_coverage(renderer, "--view")
        with destination.staged() as folder:
            start, count = _write_videos(folder, source, renderer)
            for each in wanted:
                write_rig(folder / f"{each.name}.yaml", Rig((Camera(each.name, each.lens),)))
            _write_index(folder / VIEWS.main_file, source, wanted, start, count)
    for each in wanted:
        print(f"{output / each.name}.mp4: {count} frames, calibration in {output / each.name}.yaml")


def _write_videos(folder: Path, source: Recording, renderer: ViewRenderer) -> tuple[int, int]:
    """Render a video for each view. Returns the first stamp and the number of frames."""
    from p365_capture.views.video_writer import VideoWriter

    with ExitStack() as stack:
        frames = stack.enter_context(closing(source.frames()))
        first = list(islice(frames, _FRAMES_FOR_RATE))
        fps = _nominal_rate([frame.stamp for frame in first])
        writers = [
            stack.enter_context(VideoWriter(folder / f"{view.name}.mp4", view.size, fps))
            for view in renderer.views
        ]
        count, incomplete = 0, 0
        for frame in progress(chain(first, frames), "Rendering views", source.length):
            for writer, image in zip(writers, renderer.render(frame.images), strict=True):
                writer.write(image, frame.stamp)
            count, incomplete = count + 1, incomplete + (not renderer.cameras <= set(frame.images))
    if incomplete:
        warn(
            "frames_incomplete",
            f"{incomplete} of {count} frames lack a camera, whose part of the views is black.",
        )
    return first[0].stamp, count


def _nominal_rate(stamps: list[int]) -> float:
    """The frame rate for the video's header. Each frame keeps its own time regardless."""
    step = min((b - a for a, b in pairwise(stamps)), default=SECOND)
    return min(max(SECOND / step, 1.0), 1000.0)


def _write_index(path: Path, source: Recording, wanted: list[View], start: int, count: int) -> None:
    """Write views.yaml, which lists each view's files and its pose on the rig."""
    from p365_capture.views.renderer import locate_view
    from p365_core.formats.calibration.files import pose_as_dict
    from p365_core.formats.documents.io import write_document

    def entry(view: View) -> dict[str, Any]:
        return {
            "video": f"{view.name}.mp4",
            "camera": f"{view.name}.yaml",
            "rig_from_view": pose_as_dict(locate_view(source.rig, view)),
        }

    index = {
        "format": 1,
        "recording": str(source.path),
        "rig": source.rig.names[0],
        "frames": count,
        "first_stamp": format_seconds(start),
        "views": {view.name: entry(view) for view in wanted},
    }
    write_document(path, index)
