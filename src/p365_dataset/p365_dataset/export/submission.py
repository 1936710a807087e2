"""A folder for Princeton365's benchmark server: a trajectory for each video, by frame number."""

import logging
from pathlib import Path

import numpy as np

from p365_capture.recordings.video import video_streams
from p365_core.formats.bags.files import split_choice
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step, nearest_indices
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_dataset.export.request import Request
from p365_dataset.export.source import Source
from p365_dataset.export.text import refuse_overwriting, write_numbered
from p365_eval.inputs.runs import estimates_in, is_collection

log = logging.getLogger(__name__)

_NEAR = 0.25  # of a frame's period


def export_submission(request: Request) -> int:
    """Files are added to the folder, so that it can be filled a sequence at a time. It gets nothing else."""
    videos = request.recording
    if videos is not None and not videos.exists():
        raise InputError.at(videos, "there is no such file or folder", "Check the path.")
    if is_collection(request.source):
        if videos is not None and not videos.is_dir():
            raise InputError.at(videos, "this is one video, for many sequences", "Give the folder of videos.")
        sources = estimates_in(Path(request.source))
    else:
        path = (
            videos if videos is not None and videos.is_file() else split_choice(request.source)[0].resolve()
        )
        sources = {path.name if path.is_dir() else path.stem: request.source}
    converted = {}
    for name, given in sources.items():
        source = Source.read(given)
        refuse_overwriting(source, request.output / f"{name}.txt")
        converted[name] = _by_frame(source, _video(videos, name)) @ source.rig_from_body(request)
    for name, world_from_camera in converted.items():
        with whole_file(request.output / f"{name}.txt") as file:
            write_numbered(file, world_from_camera)
    return sum(int(np.isfinite(each[:, 0, 0]).sum()) for each in converted.values())


def _video(videos: Path | None, name: str) -> Path | None:
    if videos is None or videos.is_file():
        return videos
    for file in (videos / f"{name}.mp4", videos / name / f"{name}.mp4"):
        if file.is_file():
            return file
    raise InputError.at(videos, f"there is no {name}.mp4 here", "Name each trajectory after its video.")


def _by_frame(source: Source, video: Path | None) -> Floats:
    """A pose, or NaN, for each frame. None is interpolated, which would flatter the coverage."""
    track = source.track
    if video is not None:
        frames = np.array(video_streams(video)[0].stamps())
        if not track.timed:
            source.check_numbers(video, len(frames))
            frames = np.arange(len(frames)) * SECOND
    elif source.folder is not None:
        source.warn_if_renumbered()
        frames = source.frame_stamps()
    elif not track.timed:
        frames = source.frame_stamps()
    else:
        cause = "its stamps are times, and the server pairs by frame number"
        raise InputError.at(track.source, cause, "Give its video, or the folder of videos, with --recording.")
    stamps = track.trajectory.stamps
    numbers = nearest_indices(frames, stamps)
    offsets = np.abs(frames[numbers] - stamps)
    order = np.argsort(offsets, kind="stable")
    order = order[offsets[order] <= _NEAR * median_step(frames)]
    kept = order[np.unique(numbers[order], return_index=True)[1]]
    if len(kept) <= min(len(stamps), len(frames)) * 0.6:
        cause = f"only {len(kept)} of its {len(stamps)} poses fall on a frame of {video}"
        raise InputError.at(
            track.source, cause, "Stamp them with the video's times from 0, or frame numbers."
        )
    if len(kept) < len(stamps):
        log.warning("%s: %d poses fall on no frame, and are left out.", track.source, len(stamps) - len(kept))
    found = np.full((len(frames), 4, 4), np.nan)
    found[numbers[kept]] = track.trajectory.world_from_body[kept]
    return found
