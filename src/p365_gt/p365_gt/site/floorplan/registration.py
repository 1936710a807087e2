"""The first guess of `plan_from_cloud`, from one known pose.

MERGED: The picture by which a user checks an alignment.

MERGED: `p365 floorplan` from its files to its result.
"""

import cmath
import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.formats.point_clouds import Cloud, read_cloud, write_ply
from p365_core.formats.text.files import normalise_text, short_repr
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.formats.trajectories.track import rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import format_seconds, parse_seconds
from p365_core.geometry.trajectory import Trajectory, can_interpolate, gap_free_steps, interpolate, write_tum
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import FLOORPLAN
from p365_gt.sfm.learned import load_wall_segmenter
from p365_gt.site.floorplan import wall_points
from p365_gt.site.floorplan.alignment import MIN_POINTS, Alignment, Limits, align, describe
from p365_gt.site.floorplan.plan import Placement, Plan, flat, read_plan, rows

_log = logging.getLogger(__name__)

_MAX_TILT = math.radians(3)  # below this, the cloud's gravity is believed and not the anchor's
_FORMS = "Give X,Y,YAW_DEG, or STAMP,X,Y,Z,QX,QY,QZ,QW, or a trajectory file whose first pose is the anchor."


@dataclass(frozen=True, eq=False)
class Start:
    """A rigid `plan_from_cloud`, and the place on the plan where it is most nearly right."""

    plan_from_cloud: Floats
    pivot: Floats


def start_from(anchor: str | None, track: Track | None) -> Start:
    if anchor is None:
        return Start(np.eye(4), np.zeros(3))
    cells = re.split(r"[,;\s]+", normalise_text(anchor).strip())
    if not (numbers := _numbers(cells)):
        return _from_pose(*_first_pose(anchor), track)
    if len(numbers) == 3:
        position = np.array([*numbers[:2], 0.0])
        return Start(poses.compose(_about_z(math.radians(numbers[2])), position), position)
    if len(numbers) != 8:
        raise InputError.at("--anchor", f"it has {len(numbers)} numbers", _FORMS)
    rotations, wrong = rotations_from_quaternions(np.array([numbers[4:]]))
    if wrong.any() or np.isnan(rotations).any():
        raise InputError.at("--anchor", "its last four numbers are not a quaternion of length 1", _FORMS)
    try:
        stamp = parse_seconds(cells[0])
    except ValueError as error:
        raise InputError.at("--anchor", str(error), _FORMS) from None
    return _from_pose(stamp, poses.compose(rotations[0], numbers[1:4]), track)


def yaw_of(rotation: Floats) -> float:
    """Of the turn about z that is nearest to a rotation."""
    return math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])


def _numbers(cells: list[str]) -> list[float]:
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _first_pose(anchor: str) -> tuple[int, Floats]:
    try:
        exists = Path(anchor).is_file()
    except OSError:
        exists = False
    if not exists:
        raise InputError.at("--anchor", f"{short_repr(anchor)} is neither numbers nor a file", _FORMS)
    track = read_trajectory(anchor)
    if not len(track.trajectory) or not track.has_orientation:
        raise InputError.at(anchor, "it has no pose with an orientation", _FORMS)
    if len(track.trajectory) > 1:
        _log.warning(f"{anchor}: only the earliest of its {len(track.trajectory)} poses is the anchor.")
    return int(track.trajectory.stamps[0]), track.trajectory.world_from_body[0]


def _from_pose(stamp: int, plan_from_rig: Floats, track: Track | None) -> Start:
    cloud_from_rig = _pose_at(stamp, track)
    rotation = plan_from_rig[:3, :3] @ cloud_from_rig[:3, :3].T
    tilt = math.acos(np.clip(rotation[2, 2], -1, 1))
    if tilt < _MAX_TILT:
        rotation = _about_z(yaw_of(rotation))
    else:
        _log.warning(
            f"By the anchor, the cloud's z is {math.degrees(tilt):.0f} deg from up, so the anchor levels it. "
            "If z is up already, give the anchor for the same camera as the trajectory."
        )
    position = plan_from_rig[:3, 3]
    return Start(poses.compose(rotation, position - rotation @ cloud_from_rig[:3, 3]), position)


def _pose_at(stamp: int, track: Track | None) -> Floats:
    if track is None or not track.has_orientation:
        fix = "Give --trajectory, or the cloud's own place on the plan as X,Y,YAW_DEG."
        raise InputError.at("--anchor", "a pose needs a trajectory with orientations to compare with", fix)
    stamps, wanted = track.trajectory.stamps, np.array([stamp])
    rounded = np.abs(stamps - stamp).min() <= 10**6
    if not rounded and not can_interpolate(stamps, gap_free_steps(stamps, track.lost), wanted)[0]:
        first, last = format_seconds(stamps[0]), format_seconds(stamps[-1])
        cause = f"the trajectory, from {first} to {last} s, has no pose at {format_seconds(stamp)} s"
        raise InputError.at("--anchor", cause, "Give the pose of a posed frame, on the trajectory's clock.")
    return np.asarray(interpolate(track.trajectory, wanted)[0])


def _about_z(yaw: float) -> Floats:
    return poses.rotation_from_vector([0, 0, yaw])


_SIDE = 2400  # pixels
_MARGIN = 3.0  # metres
_MAX_POINTS = 30_000
_LEGEND = 60  # pixels
_BLUE, _RED, _ORANGE, _INK = (200, 100, 0), (90, 60, 220), (0, 150, 255), (40, 40, 40)  # BGR
_FRACTION_BITS = 4


def draw_overlay(plan: Plan, points: Floats, noise: float, path: Floats) -> Image:
    """The part of the plan around the wall points and the path, which are in its frame. BGR."""
    points = points[:: len(points) // _MAX_POINTS + 1]
    on_wall = plan.distances(points, 4 * noise)[0] < 3 * noise
    shown, margin = rows(plan.pixels(np.concatenate([points[on_wall], path]))), _MARGIN / plan.resolution
    left, top = (shown.min(0) - margin).clip(0).astype(int)
    right, bottom = (shown.max(0) + margin + 1).astype(int)
    part = plan.walls[top:bottom, left:right]
    zoom = _SIDE / max(part.shape)
    size = max(round(zoom * part.shape[1]), 1), max(round(zoom * part.shape[0]), 1)
    small = cv2.resize(part, size, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(255 - small // 4, cv2.COLOR_GRAY2BGR)

    def drawn(places: Floats) -> Floats:
        pixels = (rows(plan.pixels(places)) - (left, top) + 0.5) * np.divide(size, part.shape[::-1]) - 0.5
        return np.asarray(np.rint(pixels.clip(-1e6, 1e6) * 2**_FRACTION_BITS), np.int32)

    radius = round(2**_FRACTION_BITS * float(np.clip(200 / np.sqrt(len(points)), 1.5, 3)))
    for chosen, colour in ((~on_wall, _RED), (on_wall, _BLUE)):
        for centre in drawn(points[chosen]).tolist():
            cv2.circle(picture, centre, radius, colour, -1, cv2.LINE_AA, _FRACTION_BITS)
    if len(path):
        cv2.polylines(picture, [drawn(path)], False, _ORANGE, 3, cv2.LINE_AA, _FRACTION_BITS)
    return _with_legend(picture, zoom / plan.resolution, bool(len(path)))


def _with_legend(picture: Image, metre: float, has_path: bool) -> Image:
    wider = max(_SIDE // 2 - picture.shape[1], 0)
    picture = np.pad(picture, ((0, _LEGEND), (0, wider), (0, 0)), constant_values=255)
    row, entries = len(picture) - _LEGEND // 3, [("on a wall", _BLUE), ("on none", _RED)]
    for index, (text, colour) in enumerate([*entries, *[("trajectory", _ORANGE)] * has_path, ("1 m", _INK)]):
        cv2.putText(
            picture, text, (20 + 200 * index, row), cv2.FONT_HERSHEY_SIMPLEX, 1, colour, 2, cv2.LINE_AA
        )
    start = 100 + 200 * index
    cv2.rectangle(picture, (start, row - 12), (start + round(metre), row - 6), _INK, -1)
    return picture


_BAND = 1.0  # metres below and above the camera
_MAX_POINTS_PIPELINE = 300_000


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
    with reserve(output, FLOORPLAN, [points, plan_file, options.trajectory]) as destination:
        with notices.collected() as warnings:
            cloud = read_cloud(points / "points.ply" if points.is_dir() else points)
            track = _read_track(points, options.trajectory)
            start, plan = start_from(options.anchor, track), read_plan(plan_file, resolution)
            candidates, source = _candidates(points, cloud, options)
            candidates = _in_band(
                poses.transform(start.plan_from_cloud, candidates), start, track, options.band
            )
            limits = Limits(shift=options.search, pivot=complex(*start.pivot[:2]))
            alignment, used = _align(plan, candidates, limits, by_shape=source == "geometry")
        plan_from_cloud = _matrix(alignment.placement, start.pivot[2]) @ start.plan_from_cloud
        summary = _summary(plan_from_cloud, alignment) | {
            "points": len(cloud.points),
            "wall_points": len(used),
            "walls_by": source,
            "warnings": warnings,
        }
        if destination:
            moved = _moved(track.trajectory, plan_from_cloud) if track else None
            path = flat(moved.positions if moved else np.empty((0, 3)))
            picture = draw_overlay(plan, alignment.placement(used), alignment.noise, path)
            with destination.staged() as folder:
                (folder / "overlay.png").write_bytes(cv2.imencode(".png", picture)[1].tobytes())
                write_ply(
                    folder / "points.ply", poses.transform(plan_from_cloud, cloud.points), cloud.colours
                )
                if moved:
                    write_tum(folder / "trajectory.txt", moved, "plan_from_rig")
                write_document(folder / FLOORPLAN.main_file, summary)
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
        return wall_points.by_votes(
            *wall_points.read_model(points), load_wall_segmenter(options.wall_model)
        ), "votes"
    if options.labels or "wall" in cloud.properties:
        return cloud.points[wall_points.by_labels(cloud, options.labels or "wall", points)], "labels"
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
    return points[
        np.random.default_rng(0).choice(len(points), min(len(points), _MAX_POINTS_PIPELINE), replace=False)
    ]


def _align(plan: Plan, points: Floats, limits: Limits, by_shape: bool) -> tuple[Alignment, Floats]:
    """The walls of a level scan or a slice pass for a floor, and are then sought among all the points."""
    chosen = flat(points[wall_points.by_shape(points)] if by_shape else points)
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
