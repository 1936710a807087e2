"""`p365 floorplan` from its files to its result: the first guess, the wall points, and their alignment."""

import cmath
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
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds, parse_seconds
from p365_core.geometry.trajectory import Trajectory, can_interpolate, gap_free_steps, interpolate, write_tum
from p365_core.runtime import output_kinds
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_gt.sfm.features.learned import load_wall_segmenter
from p365_gt.site.floorplan import wall_points
from p365_gt.site.floorplan.alignment import PlanAlignment, SearchLimits, align, describe_step
from p365_gt.site.floorplan.icp import Similarity
from p365_gt.site.floorplan.plan import Plan, draw_overlay, read_plan, to_complex
from p365_gt.site.settings import FLOORPLAN

_MAX_POINTS = 300_000
_ANCHOR_FORMS = (
    "Give X,Y,YAW_DEG, or STAMP,X,Y,Z,QX,QY,QZ,QW, or a trajectory file whose first pose is the anchor."
)


@dataclass(frozen=True)
class FloorplanOptions:
    """The command's flags, which docs/floorplan.md describes."""

    trajectory: str | None = None
    anchor: str | None = None
    band: tuple[float, float] | None = None
    labels: str | None = None
    wall_model: str | None = None
    search: float = FLOORPLAN.max_shift_m


@dataclass(frozen=True, eq=False)
class _InitialGuess:
    """A rigid `plan_from_cloud` (4, 4), and the `pivot` (3,) on the plan at which it is most accurate."""

    plan_from_cloud: Floats
    pivot: Floats


def fit_floorplan(
    points: Path, plan_file: Path, resolution: float, options: FloorplanOptions, output: Path | None = None
) -> dict[str, Any]:
    """Register a cloud to a plan, write the folder if `output` is given, and return the summary."""
    _check_options(resolution, options)
    inputs = [points, plan_file, options.trajectory, options.anchor]
    with reserve(output, output_kinds.FLOORPLAN, inputs) as destination, recorded() as notices:
        cloud = read_cloud(points / "points.ply" if points.is_dir() else points)
        track = _read_track(points, options.trajectory)
        guess, plan = _initial_guess(options.anchor, track), read_plan(plan_file, resolution)

        candidates, source = _wall_candidates(points, cloud, options)
        candidates = _in_band(poses.transform(guess.plan_from_cloud, candidates), guess, track, options.band)
        limits = SearchLimits(shift=options.search, pivot=complex(*guess.pivot[:2]))
        alignment, used = _align(plan, candidates, limits, by_shape=source == "geometry")
        plan_from_cloud = _as_matrix(alignment.plan_from_points, guess.pivot[2]) @ guess.plan_from_cloud

        counts = {"points": len(cloud.points), "wall_points": len(used), "walls_by": source}
        summary = _summary(plan_from_cloud, alignment) | counts | warning_fields(notices)
        if destination:
            moved = _transformed(track.trajectory, plan_from_cloud) if track else None
            path = to_complex(moved.positions if moved else np.empty((0, 3)))
            picture = draw_overlay(plan, alignment.plan_from_points(used), alignment.mixture.noise, path)
            moved_points = poses.transform(plan_from_cloud, cloud.points)
            with destination.staged() as folder:
                (folder / "overlay.png").write_bytes(cv2.imencode(".png", picture)[1].tobytes())
                write_ply(folder / "points.ply", moved_points, cloud.colours)
                if moved:
                    write_tum(folder / "trajectory.txt", moved, "plan_from_rig")
                write_document(folder / output_kinds.FLOORPLAN.main_file, summary)
    return summary


def _check_options(resolution: float, options: FloorplanOptions) -> None:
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


def _wall_candidates(points: Path, cloud: Cloud, options: FloorplanOptions) -> tuple[Floats, str]:
    """The points (n, 3) that may be on walls, and the summary's word for how they were chosen."""
    if options.wall_model:
        model, images = wall_points.read_model(points)
        return wall_points.by_votes(model, images, load_wall_segmenter(options.wall_model)), "votes"
    if options.labels or "wall" in cloud.properties:
        return cloud.points[wall_points.by_labels(cloud, options.labels or "wall", points)], "labels"
    return cloud.points, "geometry"


def _in_band(
    points: Floats, guess: _InitialGuess, track: Track | None, band: tuple[float, float] | None
) -> Floats:
    """Subsample the points (n, 3), given in the plan's frame, that lie within a band of heights.

    The default band is around the camera: at the anchor if that has a height, which then picks the storey.
    """
    where = ""
    if band is None and track and not track.planar:
        heights = poses.transform(guess.plan_from_cloud, track.trajectory.positions)[:, 2]
        height = guess.pivot[2] or float(np.median(heights))
        band = height - FLOORPLAN.band_m, height + FLOORPLAN.band_m
    if band:
        points = points[(points[:, 2] >= band[0]) & (points[:, 2] <= band[1])]
        where = f" between z = {band[0]:.2f} and {band[1]:.2f} m"
    if len(points) < FLOORPLAN.min_points:
        raise UnsolvableError(
            f"There are {len(points)} wall points{where}, and at least {FLOORPLAN.min_points} are needed. "
            "Check --band and --labels, or film more walls."
        )
    return points[np.random.default_rng(0).choice(len(points), min(len(points), _MAX_POINTS), replace=False)]


def _align(plan: Plan, points: Floats, limits: SearchLimits, by_shape: bool) -> tuple[PlanAlignment, Floats]:
    """The alignment, and the points that it used.

    The walls of a level scan pass for a floor `by_shape`, and are then sought among all the points.
    """
    chosen = to_complex(points[wall_points.by_shape(points)] if by_shape else points)
    if len(chosen) >= max(FLOORPLAN.min_points, FLOORPLAN.min_shape_share * len(points)):
        try:
            return align(plan, chosen, limits), chosen
        except UnsolvableError:
            if len(chosen) > FLOORPLAN.max_retry_share * len(points):
                raise
    return align(plan, to_complex(points), limits), to_complex(points)


def _as_matrix(similarity: Similarity, height: float) -> Floats:
    """A 2D similarity as a (4, 4) matrix that also scales heights, about `height`."""
    scale, yaw = cmath.polar(similarity.factor)
    shift = similarity.shift.real, similarity.shift.imag, (1 - scale) * height
    return poses.compose(scale * _about_z(yaw), shift)


def _transformed(trajectory: Trajectory, plan_from_cloud: Floats) -> Trajectory:
    """The trajectory on the plan. Positions are scaled, and rotations stay orthonormal."""
    plan_from_rig = plan_from_cloud @ trajectory.world_from_body
    plan_from_rig[:, :3, :3] /= np.linalg.norm(plan_from_cloud[:3, 0])
    return Trajectory(trajectory.stamps, plan_from_rig)


def _summary(plan_from_cloud: Floats, alignment: PlanAlignment) -> dict[str, Any]:
    yaw = _yaw(plan_from_cloud)
    return {
        "format": 1,
        "scale": abs(alignment.plan_from_points.factor),
        "yaw": yaw,
        "translation": plan_from_cloud[:2, 3].tolist(),
        "plan_from_cloud": plan_from_cloud.tolist(),
        "on_walls": alignment.mixture.on_walls,
        "noise": alignment.mixture.noise,
        "sigma": alignment.sigma,
        "undetermined": [
            {"what": describe_step(step), "step": step.tolist()} for step in alignment.undetermined
        ],
        "ambiguity": alignment.ambiguity,
    }


def _initial_guess(anchor: str | None, track: Track | None) -> _InitialGuess:
    """Parse `--anchor`, in any of its forms. Without one, the cloud starts as it is."""
    if anchor is None:
        return _InitialGuess(np.eye(4), np.zeros(3))
    cells = re.split(r"[,;\s]+", normalise_text(anchor).strip())
    if not (numbers := _numbers(cells)):
        return _guess_from_pose(*_first_pose(anchor), track)
    if len(numbers) == 3:
        position = np.array([*numbers[:2], 0.0])
        return _InitialGuess(poses.compose(_about_z(math.radians(numbers[2])), position), position)
    if len(numbers) != 8:
        raise InputError.at("--anchor", f"it has {len(numbers)} numbers", _ANCHOR_FORMS)
    rotations, wrong = rotations_from_quaternions(np.array([numbers[4:]]))
    if wrong.any() or np.isnan(rotations).any():
        raise InputError.at(
            "--anchor", "its last four numbers are not a quaternion of length 1", _ANCHOR_FORMS
        )
    try:
        stamp = parse_seconds(cells[0])
    except ValueError as error:
        raise InputError.at("--anchor", str(error), _ANCHOR_FORMS) from None
    return _guess_from_pose(stamp, poses.compose(rotations[0], numbers[1:4]), track)


def _yaw(rotation: Floats) -> float:
    """The angle of the rotation about z that is nearest to a rotation."""
    return math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])


def _numbers(cells: list[str]) -> list[float]:
    """The cells as finite numbers, or an empty list if any is not one."""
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
        raise InputError.at("--anchor", f"{short_repr(anchor)} is neither numbers nor a file", _ANCHOR_FORMS)
    track = read_trajectory(anchor)
    if not len(track.trajectory) or not track.has_orientation:
        raise InputError.at(anchor, "it has no pose with an orientation", _ANCHOR_FORMS)
    if len(track.trajectory) > 1:
        message = f"{anchor}: only the earliest of its {len(track.trajectory)} poses is the anchor."
        warn("anchor_several_poses", message)
    return int(track.trajectory.stamps[0]), track.trajectory.world_from_body[0]


def _guess_from_pose(stamp: int, plan_from_rig: Floats, track: Track | None) -> _InitialGuess:
    """The rigid transform that takes the trajectory's pose at `stamp` to `plan_from_rig`."""
    cloud_from_rig = _pose_at(stamp, track)
    rotation = plan_from_rig[:3, :3] @ cloud_from_rig[:3, :3].T
    tilt = math.acos(np.clip(rotation[2, 2], -1, 1))
    if tilt < math.radians(FLOORPLAN.max_tilt_deg):
        rotation = _about_z(_yaw(rotation))
    else:
        warn(
            "anchor_levels_cloud",
            f"By the anchor, the cloud's z is {math.degrees(tilt):.0f} deg from up, so the anchor levels it. "
            "If z is up already, give the anchor for the same camera as the trajectory.",
        )
    position = plan_from_rig[:3, 3]
    return _InitialGuess(poses.compose(rotation, position - rotation @ cloud_from_rig[:3, 3]), position)


def _pose_at(stamp: int, track: Track | None) -> Floats:
    if track is None or not track.has_orientation:
        fix = "Give --trajectory, or the cloud's own place on the plan as X,Y,YAW_DEG."
        raise InputError.at("--anchor", "a pose needs a trajectory with orientations to compare with", fix)
    stamps, wanted = track.trajectory.stamps, np.array([stamp])
    rounded = np.abs(stamps - stamp).min() <= 10**6  # a pose's timestamp, given to the millisecond
    if not rounded and not can_interpolate(stamps, gap_free_steps(stamps, track.lost), wanted)[0]:
        first, last = format_seconds(stamps[0]), format_seconds(stamps[-1])
        cause = f"the trajectory, from {first} to {last} s, has no pose at {format_seconds(stamp)} s"
        raise InputError.at("--anchor", cause, "Give the pose of a posed frame, on the trajectory's clock.")
    return np.asarray(interpolate(track.trajectory, wanted)[0])


def _about_z(yaw: float) -> Floats:
    return poses.rotation_from_vector([0, 0, yaw])
