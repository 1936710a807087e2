"""`p365 floorplan` from its files to its result."""

import cmath
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.formats.documents import write_document
from p365_core.formats.points import Cloud, read_cloud
from p365_core.formats.points_ply import write_ply
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import check_folder, whole_folder
from p365_core.trajectory import Trajectory, write_tum
from p365_gt.floorplan import votes, walls
from p365_gt.floorplan.alignment import MIN_POINTS, Alignment, align, describe
from p365_gt.floorplan.anchor import Start, start_from, yaw_of
from p365_gt.floorplan.overlay import draw_overlay
from p365_gt.floorplan.placement import Placement, flat
from p365_gt.floorplan.plan import Plan, read_plan
from p365_gt.floorplan.search import Limits
from p365_gt.learned import load_wall_segmenter

_log = logging.getLogger(__name__)

MARKER = "floorplan.json"

_BAND = 1.0  # metres below and above the camera
_MAX_POINTS = 300_000


@dataclass(frozen=True)
class Options:
    """As the command's flags."""

    trajectory: str | None = None
    anchor: str | None = None
    band: tuple[float, float] | None = None
    labels: str | None = None
    wall_model: str | None = None
    search: float = Limits.shift


def fit_floorplan(
    points: Path, plan_file: Path, resolution: float, options: Options, output: Path | None = None
) -> dict[str, Any]:
    """The summary. With `output`, also the moved cloud and trajectory, and the overlay."""
    _check(resolution, options)
    if output:
        check_folder(output, MARKER)
    with notices.collected() as warnings:
        cloud = read_cloud(points / "points.ply" if points.is_dir() else points)
        track = _read_track(points, options.trajectory)
        start, plan = start_from(options.anchor, track), read_plan(plan_file, resolution)
        candidates, source = _candidates(points, cloud, options)
        candidates = _in_band(poses.transform(start.plan_from_cloud, candidates), start, track, options.band)
        limits = Limits(shift=options.search, pivot=complex(*start.pivot[:2]))
        alignment, used = _align(plan, candidates, limits, by_shape=source == "geometry")
    plan_from_cloud = _matrix(alignment.placement, start.pivot[2]) @ start.plan_from_cloud
    summary = _summary(plan_from_cloud, alignment) | {
        "points": len(cloud.points),
        "wall_points": len(used),
        "walls_by": source,
        "warnings": warnings,
    }
    if output:
        moved = _moved(track.trajectory, plan_from_cloud) if track else None
        path = flat(moved.positions if moved else np.empty((0, 3)))
        picture = draw_overlay(plan, alignment.placement(used), alignment.noise, path)
        with whole_folder(output, MARKER) as folder:
            (folder / "overlay.png").write_bytes(cv2.imencode(".png", picture)[1].tobytes())
            write_ply(folder / "points.ply", poses.transform(plan_from_cloud, cloud.points), cloud.colours)
            if moved:
                write_tum(folder / "trajectory.txt", moved, "plan_from_rig")
            write_document(folder / MARKER, summary)
        if not moved and (output / "trajectory.txt").exists():
            _log.warning(f"{output / 'trajectory.txt'} is from an earlier run: this one has no trajectory.")
    return summary


def _check(resolution: float, options: Options) -> None:
    if not 1e-4 <= resolution <= 1:
        cause = f"{resolution:g} is no plausible size of a pixel in metres"
        raise InputError.at("--resolution", cause, "For 100 pixels a metre, give 0.01.")
    if not 0 < options.search <= 100:
        raise InputError.at("--search", f"{options.search:g} is out of range", "Give metres, up to 100.")
    if options.labels and options.wall_model:
        raise InputError.at("--labels", "--wall-model chooses the walls too", "Give one of them.")


def _read_track(points: Path, trajectory: str | None) -> Track | None:
    if trajectory is None and not (points / "trajectory.txt").is_file():
        return None
    track = read_trajectory(trajectory or points / "trajectory.txt")
    if not len(track.trajectory):
        raise InputError.at(track.source, "it has no valid pose", "Check that this is the right file.")
    return track


def _candidates(points: Path, cloud: Cloud, options: Options) -> tuple[Floats, str]:
    if options.wall_model:
        return votes.by_votes(*votes.read_model(points), load_wall_segmenter(options.wall_model)), "votes"
    if options.labels or "wall" in cloud.properties:
        return cloud.points[walls.by_labels(cloud, options.labels or "wall", points)], "labels"
    return cloud.points, "geometry"


def _in_band(points: Floats, start: Start, track: Track | None, band: tuple[float, float] | None) -> Floats:
    """By default around the camera: at the anchor if it has a height, which then picks the storey."""
    where = ""
    if band is None and track and not track.planar:
        heights = poses.transform(start.plan_from_cloud, track.trajectory.positions)[:, 2]
        height = start.pivot[2] or float(np.median(heights))
        band = height - _BAND, height + _BAND
    if band:
        points = points[(points[:, 2] >= band[0]) & (points[:, 2] <= band[1])]
        where = f" between z = {band[0]:.2f} and {band[1]:.2f} m"
    if len(points) < MIN_POINTS:
        raise UnsolvableError(
            f"There are {len(points)} wall points{where}, and at least {MIN_POINTS} are needed. "
            "Check --band and --labels, or film more walls."
        )
    return points[np.random.default_rng(0).choice(len(points), min(len(points), _MAX_POINTS), replace=False)]


def _align(plan: Plan, points: Floats, limits: Limits, by_shape: bool) -> tuple[Alignment, Floats]:
    """The walls of a level scan or a slice pass for a floor, and are then sought among all the points."""
    chosen = flat(points[walls.by_shape(points)] if by_shape else points)
    if len(chosen) >= max(MIN_POINTS, len(points) / 50):
        try:
            return align(plan, chosen, limits), chosen
        except UnsolvableError:
            if len(chosen) > 0.7 * len(points):
                raise
    return align(plan, flat(points), limits), flat(points)


def _matrix(placement: Placement, height: float) -> Floats:
    """Heights are scaled too, about `height`."""
    scale, yaw = cmath.polar(placement.turn)
    shift = placement.shift.real, placement.shift.imag, (1 - scale) * height
    return poses.compose(scale * poses.rotation_from_vector([0, 0, yaw]), shift)


def _moved(trajectory: Trajectory, plan_from_cloud: Floats) -> Trajectory:
    plan_from_rig = plan_from_cloud @ trajectory.world_from_body
    plan_from_rig[:, :3, :3] /= np.linalg.norm(plan_from_cloud[:3, 0])
    return Trajectory(trajectory.stamps, plan_from_rig)


def _summary(plan_from_cloud: Floats, alignment: Alignment) -> dict[str, Any]:
    yaw = yaw_of(plan_from_cloud)
    return {
        "format": 1,
        "scale": abs(alignment.placement.turn),
        "yaw": yaw,
        "translation": plan_from_cloud[:2, 3].tolist(),
        "plan_from_cloud": plan_from_cloud.tolist(),
        "on_walls": alignment.on_walls,
        "noise": alignment.noise,
        "sigma": alignment.sigma,
        "undetermined": [{"what": describe(step), "step": step.tolist()} for step in alignment.undetermined],
        "ambiguity": alignment.rival,
    }
