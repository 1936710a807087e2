"""Poses as lines of text: TUM, KITTI, and Princeton365's numbered frames."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from p365_core.formats.bags.files import split_choice
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_dataset.export.request import Request
from p365_dataset.export.source import Source

log = logging.getLogger(__name__)


def export_tum(source: Source, request: Request) -> int:
    trajectory = thinned(source, source.rig_from_body(request), request.every)
    refuse_overwriting(source, request.output)
    own = request.frame is None and not request.view and source.folder is not None
    with whole_file(request.output) as file:
        write_tum(file, trajectory, "world_from_rig" if own else "world_from_body")
    return len(trajectory)


def export_kitti(source: Source, request: Request) -> int:
    trajectory = thinned(source, source.rig_from_body(request), request.every)
    refuse_overwriting(source, request.output)
    with whole_file(request.output) as file:
        beside = request.output.with_name(f"{request.output.stem}_times.txt")
        write_lines(file, map(cells, trajectory.world_from_body[:, :3].reshape(-1, 12)))
        with whole_file(beside) as times:
            write_lines(times, map(format_seconds, trajectory.stamps))
    if lost := len(source.track.lost):
        log.warning(f"{lost} frames have no pose and so no row. Pair the rows by {beside}, not by number.")
    return len(trajectory)


def thinned(source: Source, rig_from_body: Floats, every: int) -> Trajectory:
    whole = source.track.trajectory
    return Trajectory(whole.stamps[::every], whole.world_from_body[::every] @ rig_from_body)


def refuse_overwriting(source: Source, target: Path) -> None:
    own = [split_choice(source.track.source)[0]]
    own += [source.folder / name for name in ("trajectory.txt", "frames.csv")] if source.folder else []
    if os.path.realpath(target) in map(os.path.realpath, own):
        raise InputError.at(target, "the export would replace its own source", "Choose another output path.")


def write_numbered(path: Path, world_from_camera: Floats) -> None:
    """TUM with a row for every frame, its number as the stamp, and NaN where there is no pose."""
    rows, posed = np.full((len(world_from_camera), 7), np.nan), np.isfinite(world_from_camera).all((1, 2))
    known = world_from_camera[posed]
    rows[posed] = np.hstack([known[:, :3, 3], poses.quaternion_from_rotation(known)])
    write_lines(path, (f"{number} {cells(row)}" for number, row in enumerate(rows)))


def w_first(pose: Floats) -> Floats:
    return np.roll(poses.quaternion_from_rotation(pose), 1, -1)


def cells(values: Iterable[float], between: str = " ", form: str = ".9f") -> str:
    return between.join(format(value, form) for value in values)


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
