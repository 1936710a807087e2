"""From recordings of boards to one rig that holds all their cameras."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from p365_calib.optics.footage import Footage
from p365_calib.optics.results import RIG_FILE, Calibrated, summarised, write_summary
from p365_calib.optics.tracks import Track
from p365_calib.rig.groups import firing_together, first_timing, naming, solve_group
from p365_calib.rig.joint import solve_jointly
from p365_calib.rig.links import first_link
from p365_calib.rig.quality import Placed, judge
from p365_calib.rig.report import figures, sections
from p365_calib.rig.ruler import Measured, read_ruler
from p365_calib.rig.sources import Source, given_pose, open_sources, whole_rig
from p365_core.boards.board import BoardSet
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.text import AnyPath
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.output import check_folder, whole_folder
from p365_gt.knowledge import Knowledge, load_knowledge
from p365_gt.pipeline import plain_settings

log = logging.getLogger(__name__)

MARKER = "rig.json"
_BASELINE_SHARE = 0.01


def calibrate_rig(
    sources: Sequence[Source],
    *,
    boards: AnyPath,
    saved_map: AnyPath | None = None,
    ruler: AnyPath | None = None,
    output: AnyPath | None = None,
) -> Calibrated:
    """As `p365 calibrate rig`. Raises InputError, or UnsolvableError if a camera cannot be placed."""
    settings = plain_settings({"boards": boards, "saved_map": saved_map, "ruler": ruler})
    settings["sources"] = [plain_settings(vars(source)) for source in sources]
    with notices.collected(every_thread=True) as warnings:
        if output is not None:
            check_folder(Path(output), MARKER)
        board_set, footages = load_boards(boards), open_sources(sources)
        knowledge = load_knowledge(board_set, saved_map, None, (), False)
        names = [camera.name for footage in footages for camera in footage.cameras]
        measured = {} if ruler is None else read_ruler(ruler, names)
        found = _place(sources, footages, board_set, knowledge, measured)
        rig = whole_rig(footages, {name: placed.rig_from_camera for name, placed in found.items()})
        for footage in footages:
            _compare_baselines(footage, found)
        cameras = {camera.name: figures(camera, found.get(camera.name)) for camera in rig.cameras}
        summary = summarised({"cameras": cameras}, settings, warnings)
    if output is not None:
        with whole_folder(Path(output), MARKER) as folder:
            write_rig(folder / RIG_FILE, rig)
            title = f"Rig: {', '.join(footage.path.name for footage in footages)}"
            write_summary(folder, MARKER, summary, title, sections(rig, found))
    return Calibrated(rig, summary)


def _place(
    sources: Sequence[Source],
    footages: Sequence[Footage],
    boards: BoardSet,
    knowledge: Knowledge,
    ruler: Mapping[str, Measured],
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


def _each_alone(footage: Footage, boards: BoardSet, knowledge: Knowledge) -> list[Track]:
    """Without the later cameras that see no board, if the calibration already places them."""
    tracks: list[Track] = []
    for index, take in footage.takes(boards).items():
        name, solved = footage.cameras[index].name, {track.name: np.eye(4) for track in tracks}
        if not len(take.sightings) and given_pose(footage, name, solved) is not None:
            log.warning("%s sees no board, and keeps the place that its calibration gives it.", name)
            continue
        with naming(name):
            tracks.append(Track.of(take, boards, knowledge))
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
