"""Cameras that take their images together, solved as one rig; and the clocks between such groups.

MERGED: From recordings of boards to one rig that holds all their cameras.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from p365_calib.footage import Footage, SolvedSequence
from p365_calib.results import RIG_FILE, CalibrationResult, make_summary, write_summary
from p365_calib.rig.bundle import Placed, judge, solve_jointly
from p365_calib.rig.initialisation import SAME_INSTANT, Timing, first_link, overlap
from p365_calib.rig.inputs import (
    RigRecording,
    RulerMeasurement,
    combined_rig,
    open_recordings,
    pose_from_calibration,
    read_ruler,
)
from p365_calib.rig.report import figures, sections
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step, nearest_indices
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import RIG
from p365_core.sync.pose_streams import find_offset
from p365_core.targets.board import BoardSet
from p365_gt.knowledge import Knowledge, load_knowledge
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import concatenate
from p365_gt.pipeline.options import plain_settings

_PHOTO_STEP = 0.2 * SECOND  # no curve through frames this far apart follows a hand


def firing_together(tracks: Sequence[SolvedSequence]) -> list[list[SolvedSequence]]:
    """Of one recording's cameras. A track joins the first group with which it shares most of its stamps."""
    groups: list[list[SolvedSequence]] = []
    for track in tracks:
        for group in groups:
            if _coincide(np.unique(np.concatenate([t.trajectory.stamps for t in group])), track):
                group.append(track)
                break
        else:
            groups.append([track])
    return groups


def _coincide(stamps: Ints, track: SolvedSequence) -> bool:
    """Judged while both see boards, since a detections file shows no other frames."""
    own = track.trajectory.stamps
    fewer, more = sorted((stamps, own), key=len)
    gaps = np.abs(more[nearest_indices(more, fewer)] - fewer)
    near = gaps < max(0.75 * min(median_step(stamps), median_step(own)), 2 * SAME_INSTANT)
    return not track.sequence.timed or bool((gaps[near] <= SAME_INSTANT).sum() > 0.8 * near.sum())


def solve_group(
    tracks: Sequence[SolvedSequence],
    boards: BoardSet,
    knowledge: Knowledge,
    ruler: Mapping[str, RulerMeasurement],
) -> SolvedSequence:
    """Add the cameras one at a time, the best seen first. `ruler` is measured from the first."""
    joined, placed, waiting = tracks[0], [tracks[0]], list(tracks[1:])
    while waiting:
        track = max(waiting, key=lambda each: len(overlap(joined, each, Timing())[0]))
        with naming(track.name):
            link = first_link(joined, track, Timing(), ruler.get(track.name))
        waiting.remove(track)
        placed.append(track)
        rig_from_camera = solve_jointly(joined, [link], ruler).fit.state.rig_from_camera
        joined = SolvedSequence.of(
            _merged([each.sequence for each in placed], rig_from_camera), boards, knowledge
        )
    return SolvedSequence.of(joined.sequence, boards, knowledge, shutter=True)


def _merged(takes: Sequence[SightingSequence], rig_from_camera: Floats) -> SightingSequence:
    """Takes of one camera each, which share their frames."""
    cameras = (replace(t.cameras[0], rig_from_camera=p) for t, p in zip(takes, rig_from_camera, strict=True))
    parts = [replace(t.sightings, cameras=t.sightings.cameras + index) for index, t in enumerate(takes)]
    stats = sum((take.stats for take in takes), DetectionStats())
    return replace(takes[0], cameras=tuple(cameras), sightings=concatenate(parts), stats=stats)


def first_timing(main: SolvedSequence, other: SolvedSequence, given: float | None, number: int) -> Timing:
    """`given` is a guess of the offset, in seconds. `number` is that of the other's recording."""
    takes, offset = (main.sequence, other.sequence), round((given or 0.0) * SECOND)
    if not all(take.timed for take in takes):
        if any(take.timed for take in takes) or not np.array_equal(
            main.sequence.stamps, other.sequence.stamps
        ):
            raise UnsolvableError(
                "Images without stamps are paired in order, and these recordings do not pair up. Give each "
                "camera one image of every pose, or film video with all of them."
            )
        return Timing()
    if median_step(main.sequence.stamps) > _PHOTO_STEP:
        return Timing(offset)
    if given is not None:
        return Timing(offset, together=False)
    try:
        return Timing(
            find_offset(main.trajectory, other.trajectory, ["rotation"]).nanoseconds, together=False
        )
    except UnsolvableError as error:
        if number == 1:  # stamped by one computer, so only their delays differ
            return Timing(0, together=False)
        raise UnsolvableError(f"{error} Or give it roughly, with --offset {number}:SECONDS.") from error


@contextmanager
def naming(camera: str) -> Iterator[None]:
    try:
        yield
    except UnsolvableError as error:
        raise UnsolvableError(f"{camera}: {error}") from error


log = logging.getLogger(__name__)

_BASELINE_SHARE = 0.01


def calibrate_rig(
    sources: Sequence[RigRecording],
    *,
    boards: AnyPath,
    saved_map: AnyPath | None = None,
    ruler: AnyPath | None = None,
    output: AnyPath | None = None,
) -> CalibrationResult:
    """As `p365 calibrate rig`. Raises InputError, or UnsolvableError if a camera cannot be placed."""
    settings = plain_settings({"boards": boards, "saved_map": saved_map, "ruler": ruler})
    settings["sources"] = [plain_settings(vars(source)) for source in sources]
    with reserve(
        output, RIG, [boards, saved_map, ruler, [(each.recording, each.camera) for each in sources]]
    ) as destination:
        with notices.collected(every_thread=True) as warnings:
            board_set, footages = load_boards(boards), open_recordings(sources)
            knowledge = load_knowledge(board_set, saved_map, None, (), False)
            names = [camera.name for footage in footages for camera in footage.cameras]
            measured = {} if ruler is None else read_ruler(ruler, names)
            found = _place(sources, footages, board_set, knowledge, measured)
            rig = combined_rig(footages, {name: placed.rig_from_camera for name, placed in found.items()})
            for footage in footages:
                _compare_baselines(footage, found)
            cameras = {camera.name: figures(camera, found.get(camera.name)) for camera in rig.cameras}
            summary = make_summary({"cameras": cameras}, settings, warnings)
        if destination:
            with destination.staged() as folder:
                write_rig(folder / RIG_FILE, rig)
                title = f"Rig: {', '.join(footage.path.name for footage in footages)}"
                write_summary(folder, RIG.main_file, summary, title, sections(rig, found))
    return CalibrationResult(rig, summary)


def _place(
    sources: Sequence[RigRecording],
    footages: Sequence[Footage],
    boards: BoardSet,
    knowledge: Knowledge,
    ruler: Mapping[str, RulerMeasurement],
) -> dict[str, Placed]:
    """Each camera alone, then each group that fires together, then all of them in one bundle."""
    alone = [_each_alone(footage, boards, knowledge) for footage in footages]
    if sum(map(len, alone)) < 2:
        raise UnsolvableError("Only one camera sees boards. Film so that each does, for part of the time.")
    groups = [(number, group) for number, tracks in enumerate(alone, 1) for group in firing_together(tracks)]
    main, links = solve_group(groups[0][1], boards, knowledge, ruler), []
    for number, group in groups[1:]:
        track = solve_group(group, boards, knowledge, {})
        with naming(track.name):
            timing = first_timing(main, track, sources[number - 1].offset, number)
            links.append(first_link(main, track, timing, ruler.get(track.name)))
    by_name = {track.name: track for tracks in alone for track in tracks}
    return judge(solve_jointly(main, links, ruler), by_name, ruler)


def _each_alone(footage: Footage, boards: BoardSet, knowledge: Knowledge) -> list[SolvedSequence]:
    """Without the later cameras that see no board, if the calibration already places them."""
    tracks: list[SolvedSequence] = []
    for index, take in footage.sequences(boards).items():
        name, solved = footage.cameras[index].name, {track.name: np.eye(4) for track in tracks}
        if not len(take.sightings) and pose_from_calibration(footage, name, solved) is not None:
            log.warning("%s sees no board, and keeps the place that its calibration gives it.", name)
            continue
        with naming(name):
            tracks.append(SolvedSequence.of(take, boards, knowledge))
            if not len(tracks[-1].frames):
                raise UnsolvableError(
                    "No frame has a clear pose. Film the boards larger, and several at once."
                )
    return tracks


def _compare_baselines(footage: Footage, found: Mapping[str, Placed]) -> None:
    """A factory's stereo baseline is the one check of the boards' printed size that comes for free."""
    cameras = [camera for camera in footage.rig.cameras if camera.is_placed and camera.name in found]
    for camera in cameras[1:]:
        pairs = (cameras[0], camera), (found[cameras[0].name], found[camera.name])
        given, now = (np.linalg.norm(a.rig_from_camera[:3, 3] - b.rig_from_camera[:3, 3]) for a, b in pairs)
        sigma = np.linalg.norm([placed.position_sigma for placed in pairs[1]])
        if abs(now - given) > max(_BASELINE_SHARE * given, 4 * sigma):
            log.warning(
                f"{cameras[0].name} and {camera.name} are {1000 * now:.1f} mm apart, where their calibration "
                f"had {1000 * given:.1f} mm. If that was right, the boards are not of their stated size."
            )
