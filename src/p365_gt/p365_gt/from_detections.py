"""Turns the rows of a detections file into sightings."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.arrays import Ints
from p365_core.boards.board import BoardSet
from p365_core.detections import Detections
from p365_core.rig import Rig
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_gt.grouping import Tally, group_markers
from p365_gt.sightings import concatenate
from p365_gt.solving.noise import most_telling_first
from p365_gt.take import Take

log = logging.getLogger(__name__)
_ROWS_PER_PART = 100_000


def take_of_detections(
    detections: Detections,
    rig: Rig,
    boards: BoardSet,
    use: Sequence[str] = (),
    source: Path | str = "detections",
) -> Take:
    rig, cameras = match_cameras(detections, rig, use, source)
    lenses, stamps = [camera.lens for camera in rig.cameras], np.unique(detections.stamps)
    _check_inside(detections, rig, cameras, source)
    order = np.argsort(detections.stamps, kind="stable").astype(np.int32)
    cuts = np.searchsorted(detections.stamps, detections.stamps[order[::_ROWS_PER_PART]], sorter=order)
    # Sorted part by part, and into one array, since a second copy of them all would not fit in memory.
    points, stored = np.empty((4 * len(order), 4), np.float32), 0
    parts, tally, unlisted = [], Tally(), set()
    for rows in progress(np.split(order, np.unique(cuts)[1:]), "Fitting boards", len(cuts)):
        rows = rows[cameras[detections.cameras[rows]] >= 0]
        numbers, indices = boards.locate(detections.markers[rows])
        unlisted |= set(np.unique(detections.markers[rows[numbers < 0]]).tolist())
        keys = np.column_stack(
            [np.searchsorted(stamps, detections.stamps[rows]), cameras[detections.cameras[rows]], numbers]
        )
        listed = numbers >= 0
        part, counted = group_markers(
            boards, lenses, keys[listed], indices[listed], detections.corners[rows[listed]]
        )
        parts.append(most_telling_first(boards, part).stored_in(points, stored))
        stored += int(part.counts.sum())
        tally += counted
    if unlisted:
        shown = ", ".join(map(str, sorted(unlisted)[:10])) + (", ..." if len(unlisted) > 10 else "")
        log.warning(
            "%s: markers %s belong to no one board in the boards file, and were not used.", source, shown
        )
    del detections, order
    return Take(rig.cameras, stamps, len(stamps), concatenate(parts), tally=tally)


def _check_inside(detections: Detections, rig: Rig, cameras: Ints, source: Path | str) -> None:
    step = len(detections.stamps) // 10_000 + 1
    for index, camera in enumerate(rig.cameras):
        corners, size = (
            detections.corners[::step][cameras[detections.cameras[::step]] == index],
            camera.lens.size,
        )
        if size and (corners > 1.05 * np.array(size)).any((1, 2)).sum() > 0.02 * len(corners):
            cause = f"corners lie outside the {size[0]}x{size[1]} image that {camera.name} was calibrated for"
            raise InputError.at(source, cause, "Give the calibration for the size that was searched.")


def chosen_cameras(rig: Rig, use: Sequence[str]) -> Rig:
    for name in use:
        if name not in rig.names:
            fix = f"Choose from {', '.join(rig.names)}."
            raise InputError.at("--use", f"the calibration has no camera {name!r}", fix)
    return replace(
        rig, cameras=tuple(rig.cameras[rig.names.index(name)] for name in dict.fromkeys(use or rig.names))
    )


def match_cameras(
    detections: Detections, rig: Rig, use: Sequence[str], source: Path | str
) -> tuple[Rig, Ints]:
    """The rig in use, and for each camera in the file its index there, or -1."""
    names, known = list(detections.camera_names), rig.names
    rig = chosen_cameras(rig, use)
    chosen = rig.names
    names = [known[int(n)] if n not in known and n.isdecimal() and int(n) < len(known) else n for n in names]
    if len(names) == 1 == len(chosen) and names[0] not in known:
        names = chosen
    if use and names and not set(names) & set(chosen):
        raise InputError.at(
            source, f"it has no detections of {', '.join(chosen)}", f"It has {', '.join(names)}."
        )
    for name in names:
        if name not in known and not use:
            cause = f"camera {name!r} is not in the calibration, which has {', '.join(known)}"
            raise InputError.at(source, cause, "Name the cameras alike in both, or choose one with --use.")
    for camera in rig.cameras:
        if camera.lens.model == "equirect" and camera.lens.size is None:
            fix = "Give --camera a rig file with model equirect and its size."
            raise InputError.at(source, "detections do not say how large the 360 image is", fix)
    return rig, np.array([chosen.index(name) if name in chosen else -1 for name in names], int)
