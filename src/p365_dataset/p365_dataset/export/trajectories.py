"""The formats that hold poses alone: TUM, KITTI, and a submission to Princeton365's benchmark server.

Each `export_` function returns the number of poses that it wrote.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from p365_capture.recordings.video import video_streams
from p365_core.formats.bags.files import split_choice
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import median_step, nearest_indices, write_tum
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import check_file, result_file
from p365_core.runtime.output_kinds import KITTI_POSES, KITTI_TIMES, NUMBERED_POSES, TUM_FILE
from p365_core.runtime.warnings import warn
from p365_dataset.export.options import SETTINGS, ExportOptions
from p365_dataset.export.source import ExportSource
from p365_eval.inputs.runs import estimates_in, is_collection


def export_tum(options: ExportOptions) -> int:
    """Write one TUM file."""
    source = ExportSource.read(options.source)
    trajectory = source.subsampled(source.rig_from_body(options), options.every)
    is_rig = options.frame is None and not options.view and source.folder is not None
    with result_file(options.output, TUM_FILE, source.inputs(options)) as file:
        if is_rig:
            write_tum(file, trajectory)
        else:
            write_tum(file, trajectory, "world_from_body", source.body_frame(options))
    return len(trajectory)


def export_kitti(options: ExportOptions) -> int:
    """Write KITTI's rows of 3x4 matrices, and their timestamps in NAME_times.txt beside them."""
    source = ExportSource.read(options.source)
    trajectory = source.subsampled(source.rig_from_body(options), options.every)
    inputs = source.inputs(options)
    with result_file(options.output, KITTI_POSES, inputs) as file:
        times = options.output.with_name(f"{options.output.stem}_times.txt")
        write_lines(file, map(format_row, trajectory.world_from_body[:, :3].reshape(-1, 12)))
        with result_file(times, KITTI_TIMES, inputs) as times_file:
            write_lines(times_file, map(format_seconds, trajectory.stamps))
    if lost := len(source.track.lost):
        message = f"{lost} frames have no pose and so no row. Pair the rows by {times}, not by number."
        warn("export_rows_missing", message)
    return len(trajectory)


def export_submission(options: ExportOptions) -> int:
    """Write NAME.txt for each sequence, with a row for every frame of its video.

    The folder is uploaded as it is, so it gets no manifest. Files are added to it, which lets it be filled
    one sequence at a time.
    """
    world_from_camera, inputs = {}, []
    for name, path in _submitted_trajectories(options).items():
        source = ExportSource.read(path)
        inputs += source.inputs(options)
        by_frame = _poses_by_frame(source, _find_video(options.recording, name))
        world_from_camera[options.output / f"{name}.txt"] = by_frame @ source.rig_from_body(options)
    for target in world_from_camera:  # all are checked before any is written
        check_file(target, NUMBERED_POSES, inputs)
    for target, by_frame in world_from_camera.items():
        with result_file(target, NUMBERED_POSES) as file:
            write_numbered_poses(file, by_frame)
    return sum(map(count_posed, world_from_camera.values()))


def _submitted_trajectories(options: ExportOptions) -> dict[str, str]:
    """The trajectories by sequence name. A single one is named after its video, or else after itself."""
    videos = options.recording
    if videos is not None and not videos.exists():
        raise InputError.at(videos, "there is no such file or folder", "Check the path.")
    if is_collection(options.source):
        if videos is not None and not videos.is_dir():
            raise InputError.at(videos, "this is one video, for many sequences", "Give the folder of videos.")
        return estimates_in(Path(options.source))
    path = videos if videos is not None and videos.is_file() else split_choice(options.source)[0].resolve()
    return {path.name if path.is_dir() else path.stem: options.source}


def _find_video(videos: Path | None, name: str) -> Path | None:
    if videos is None or videos.is_file():
        return videos
    for file in (videos / f"{name}.mp4", videos / name / f"{name}.mp4"):
        if file.is_file():
            return file
    raise InputError.at(videos, f"there is no {name}.mp4 here", "Name each trajectory after its video.")


def _poses_by_frame(source: ExportSource, video: Path | None) -> Floats:
    """`world_from_body` (frames, 4, 4): for each frame the nearest pose that falls on it, or NaN.

    Nothing is interpolated, since that would flatter the coverage.
    """
    track = source.track
    if video is not None:
        frame_stamps = np.array(video_streams(video)[0].stamps())
        if not track.timed:
            source.check_frame_numbers(video, len(frame_stamps))
            frame_stamps = np.arange(len(frame_stamps)) * SECOND
    elif source.folder is not None or not track.timed:
        source.warn_if_renumbered()
        frame_stamps = source.frame_stamps()
    else:
        cause = "its stamps are times, and the server pairs by frame number"
        raise InputError.at(track.source, cause, "Give its video, or the folder of videos, with --recording.")

    stamps = track.trajectory.stamps
    frames = nearest_indices(frame_stamps, stamps)
    offsets = np.abs(frame_stamps[frames] - stamps)
    nearest_first = np.argsort(offsets, kind="stable")
    close = nearest_first[offsets[nearest_first] <= SETTINGS.max_offset_periods * median_step(frame_stamps)]
    matched = close[np.unique(frames[close], return_index=True)[1]]
    if len(matched) <= min(len(stamps), len(frame_stamps)) * SETTINGS.min_matched_share:
        cause = f"only {len(matched)} of its {len(stamps)} poses fall on a frame of {video}"
        raise InputError.at(
            track.source, cause, "Stamp them with the video's times from 0, or frame numbers."
        )
    if unmatched := len(stamps) - len(matched):
        warn(
            "export_poses_unmatched", f"{track.source}: {unmatched} poses fall on no frame, and are left out."
        )
    by_frame = np.full((len(frame_stamps), 4, 4), np.nan)
    by_frame[frames[matched]] = track.trajectory.world_from_body[matched]
    return by_frame


def write_numbered_poses(path: Path, world_from_camera: Floats) -> None:
    """Write (frames, 4, 4) poses in TUM format with frame numbers as timestamps. NaN stays NaN."""
    rows = np.full((len(world_from_camera), 7), np.nan)
    posed = np.isfinite(world_from_camera).all((1, 2))
    known = world_from_camera[posed]
    rows[posed] = np.hstack([known[:, :3, 3], poses.quaternion_from_rotation(known)])
    write_lines(path, (f"{number} {format_row(row)}" for number, row in enumerate(rows)))


def count_posed(world_from_camera: Floats) -> int:
    """How many of (frames, 4, 4) poses are not NaN."""
    return int(np.isfinite(world_from_camera[:, 0, 0]).sum())


def format_row(values: Iterable[float], separator: str = " ", spec: str = ".9f") -> str:
    """Numbers as one line of text."""
    return separator.join(format(value, spec) for value in values)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """Write a text file, and make its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
