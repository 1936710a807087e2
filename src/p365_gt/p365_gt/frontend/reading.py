"""Reads the sightings of a recording: images to track, a file of detections, or the node's journal."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_capture.recordings.recording import open_recording
from p365_core.formats.bags.files import is_bag
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration.files import load_rig, placed_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Ints
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardSet
from p365_gt.frontend.journal import journal_in, journal_rigs, read_journal
from p365_gt.frontend.settings import FRONTEND
from p365_gt.frontend.tracker import track_part
from p365_gt.mapping.model.observations import sort_by_information
from p365_gt.observations.grouping import DetectionStats, group_markers
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import concatenate

_ROWS_PER_BLOCK = 100_000


def read_sequence(
    path: Path,
    camera: Rig | AnyPath | None,
    boards: BoardSet,
    use: Sequence[str] = (),
    run: int | None = None,
) -> SightingSequence:
    """The sightings of any kind of recording. `use` names the cameras to read; none means all.

    `run` chooses among the runs of a bag whose clock jumps back. With None, such a bag is refused.
    """
    if journal := journal_in(path):
        if camera is not None or use:
            cause = "sightings from gt_node carry their own calibration"
            raise InputError.at(path, cause, "Leave out --camera and --use.")
        sequence = read_journal(journal)
        _check_same_boards(sequence, boards, journal)
        return sequence
    if holds_images(path):
        sequence = track_part(open_recording(path, camera, use).of_run(run), boards)[0]
        if run not in (None, 1) and not len(sequence.stamps):
            raise InputError.at(path, f"its clock does not make {run} runs", "Leave out --run.")
        return sequence
    rig, whole_rig = _rig_for_detections(path, camera, use)
    sequence = sequence_from_detections(read_detections(path), rig, boards, use, path)
    return replace(sequence, other_cameras=Rig(sequence.cameras).others_in(whole_rig))


def read_rigs(path: Path, camera: Rig | AnyPath | None, use: Sequence[str] = ()) -> tuple[Rig, Rig]:
    """The rig that `read_sequence` will use, and the whole calibration."""
    if journal := journal_in(path):
        return journal_rigs(journal)
    if holds_images(path):
        recording = open_recording(path, camera, use)
        return recording.rig, recording.whole_rig
    as_listed, whole_rig = _rig_for_detections(path, camera, use)
    return _select_cameras(as_listed, use), whole_rig


def holds_images(path: Path) -> bool:
    """Whether a recording is to be tracked, rather than a file of detections or of sightings."""
    return path.suffix.lower() not in (".csv", ".tsv", ".txt") and not journal_in(path)


def check_run(recording: AnyPath, run: int | None) -> None:
    """Refuse a run that this kind of recording cannot have."""
    if run is not None and run < 1:
        raise InputError.at("--run", f"{run} is no run", "Count from 1.")
    if run not in (None, 1) and Path(recording).exists() and not is_bag(Path(recording)):
        raise InputError.at("--run", "only a bag can hold several runs", "Leave it out.")


def check_closeup(closeup: AnyPath | None, camera: Rig | AnyPath | None) -> None:
    """Refuse a missing close-up or calibration at once, since the close-up is read after the long work."""
    if closeup is None and camera is not None:
        raise InputError.at("--closeup-camera", "there is no close-up recording", "Give one with --closeup.")
    calibration = None if isinstance(camera, Rig) or str(camera) == "equirect" else camera
    for path in (closeup, calibration):
        if path is not None and not Path(path).exists():
            raise InputError.at(path, "there is no such file or folder", "Check the path.")


def sequence_from_detections(
    detections: Detections,
    rig: Rig,
    boards: BoardSet,
    use: Sequence[str] = (),
    source: Path | str = "detections",
) -> SightingSequence:
    """Group marker corners into fitted sightings, one frame for each distinct timestamp.

    The rows are handled in blocks of whole frames, and their points stored in one array, because a second
    copy of a long recording would not fit in memory. `source` names the file in messages.
    """
    rig, cameras = match_cameras(detections, rig, use, source)
    lenses, stamps = [camera.lens for camera in rig.cameras], np.unique(detections.stamps)
    _check_inside_images(detections, rig, cameras, source)
    order = np.argsort(detections.stamps, kind="stable").astype(np.int32)
    cuts = np.searchsorted(detections.stamps, detections.stamps[order[::_ROWS_PER_BLOCK]], sorter=order)
    points, stored = np.empty((4 * len(order), 4), np.float32), 0
    blocks, stats, unlisted = [], DetectionStats(), set()
    for rows in progress(np.split(order, np.unique(cuts)[1:]), "Fitting boards", len(cuts)):
        rows = rows[cameras[detections.cameras[rows]] >= 0]
        numbers, indices = boards.locate(detections.markers[rows])
        listed = numbers >= 0
        unlisted |= set(np.unique(detections.markers[rows[~listed]]).tolist())
        rows = rows[listed]
        frames = np.searchsorted(stamps, detections.stamps[rows])
        keys = np.column_stack([frames, cameras[detections.cameras[rows]], numbers[listed]])
        block, block_stats = group_markers(boards, lenses, keys, indices[listed], detections.corners[rows])
        blocks.append(sort_by_information(boards, block).stored_in(points, stored))
        stored += int(block.counts.sum())
        stats += block_stats
    if unlisted:
        shown = ", ".join(map(str, sorted(unlisted)[:10])) + (", ..." if len(unlisted) > 10 else "")
        message = f"{source}: markers {shown} belong to no one board in the boards file, and were not used."
        warn("unlisted_markers", message)
    del detections, order
    return SightingSequence(rig.cameras, stamps, len(stamps), concatenate(blocks), stats=stats)


def match_cameras(
    detections: Detections, rig: Rig, use: Sequence[str], source: Path | str
) -> tuple[Rig, Ints]:
    """The rig in use, and for each camera in the file its index in that rig, or -1.

    The file may give a camera by its name or its number. A single camera needs neither to match.
    """
    known, rig = rig.names, _select_cameras(rig, use)
    names = [
        known[int(name)] if name not in known and name.isdecimal() and int(name) < len(known) else name
        for name in detections.camera_names
    ]
    if len(names) == 1 == len(rig.names) and names[0] not in known:
        names = rig.names
    if use and names and not set(names) & set(rig.names):
        cause = f"it has no detections of {', '.join(rig.names)}"
        raise InputError.at(source, cause, f"It has {', '.join(names)}.")
    for name in names:
        if name not in known and not use:
            cause = f"camera {name!r} is not in the calibration, which has {', '.join(known)}"
            raise InputError.at(source, cause, "Name the cameras alike in both, or choose one with --use.")
    if any(camera.lens.model == "equirect" and camera.lens.size is None for camera in rig.cameras):
        fix = "Give --camera a rig file with model equirect and its size."
        raise InputError.at(source, "detections do not say how large the 360 image is", fix)
    return rig, np.array([rig.names.index(name) if name in rig.names else -1 for name in names], int)


def _select_cameras(rig: Rig, use: Sequence[str]) -> Rig:
    for name in use:
        if name not in rig.names:
            fix = f"Choose from {', '.join(rig.names)}."
            raise InputError.at("--use", f"the calibration has no camera {name!r}", fix)
    cameras = (rig.cameras[rig.names.index(name)] for name in dict.fromkeys(use or rig.names))
    return replace(rig, cameras=tuple(cameras))


def _rig_for_detections(path: Path, camera: Rig | AnyPath | None, use: Sequence[str]) -> tuple[Rig, Rig]:
    """All cameras, in the order by which a file may number them, and the rig of those that have a place."""
    if camera is None:
        raise InputError.at(path, "a detections file carries no calibration", "Give one with --camera.")
    if isinstance(camera, Rig):
        return camera, camera
    loaded = load_rig(camera, unplaced=True)
    return loaded, placed_rig(loaded, set(use or loaded.names), camera)


def _check_inside_images(detections: Detections, rig: Rig, cameras: Ints, source: Path | str) -> None:
    """Refuse a calibration for smaller images than were searched, judging by a subsample of the markers."""
    stride = len(detections.stamps) // 10_000 + 1
    for index, camera in enumerate(rig.cameras):
        if not (size := camera.lens.size):
            continue
        corners = detections.corners[::stride][cameras[detections.cameras[::stride]] == index]
        outside = (corners > FRONTEND.max_corner_ratio * np.array(size)).any((1, 2))
        if outside.sum() > FRONTEND.max_outside_share * len(corners):
            cause = f"corners lie outside the {size[0]}x{size[1]} image that {camera.name} was calibrated for"
            raise InputError.at(source, cause, "Give the calibration for the size that was searched.")


def _check_same_boards(sequence: SightingSequence, boards: BoardSet, journal: Path) -> None:
    """A journal's sightings hold only for the boards as they were described when it was recorded."""
    recorded = journal.with_name("boards.yaml")
    differs = recorded.is_file() and load_boards(recorded).runs != boards.runs
    if differs or sequence.sightings.boards.max(initial=0) >= len(boards):
        fix = "Give --boards the boards.yaml beside it; --distances can correct their scale."
        raise InputError.at(journal, "it was recorded with other boards", fix)
