"""The bodies and markers of a motion-capture export, and the trajectory of a body or a marker cluster."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.formats.text.files import AnyPath, natural_key, normalise_text, short_repr
from p365_core.formats.text.table import Rows, Table
from p365_core.formats.trajectories.track import MAX_VALUE, Track, assemble_track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn


@dataclass(frozen=True)
class ClusterSettings:
    """How a rigid body is fitted to a cluster of markers. A frame's residual is the RMS over its markers."""

    # Markers that lie closer to one line than this, RMS, fix no rotation about it.
    min_width_m: float = 0.002
    # With a larger median residual, the markers are not on one rigid part.
    max_median_residual_m: float = 0.005
    # A frame is an outlier, as after a swap of labels, if its residual exceeds both of these.
    min_outlier_m: float = 0.002
    outlier_medians: float = 6.0
    # An axis points at the first marker beyond this fraction of the largest radius. No designed cluster
    # should have this ratio, so that noise cannot change the choice.
    min_axis_radius_ratio: float = 0.43
    # The cluster's shape is estimated from at most this many frames.
    max_shape_frames: int = 500


CLUSTERS = ClusterSettings()

MAX_MARKER_POSITION_M = 1e9  # beyond it lies a system's "no value"
MAX_LISTED_NAMES = 12
_CLUSTER_MEMBER = re.compile(r"(.+?)(:.+| - ?\d+)")  # Motive's and Vicon's body:marker, Qualisys's body - 1
_LIST_MARKERS = "List three or more markers of one rigid part, between commas."

# Converts rotation columns (n, k) to rotations (n, 3, 3), NaN in gaps, and flags (n,) the invalid ones.
RotationDecoder = Callable[[Floats], tuple[Floats, Bools]]


@dataclass(frozen=True, eq=False)
class Asset:
    """The columns of a rigid body or a marker. They are parsed on demand, since a take can have thousands.

    `metres` is the size of the position's unit. A marker has no `rotation` columns.
    """

    table: Table
    stamps: Ints
    position: Sequence[int]
    metres: float
    rotation: Sequence[int] = ()
    decode_rotation: RotationDecoder | None = None

    def read(self, indices: Sequence[int]) -> Rows:
        """Read columns of this asset's table, with one row for each stamp."""
        rows = self.table.read(indices)
        if len(rows.lines) != len(self.stamps):  # only a pass that parses the first column skips such a row
            raise InputError.at(self.table.path, "a row is both indented and commented out", "Remove it.")
        return rows


@dataclass(eq=False)
class Export:
    """The rigid bodies and markers of one take. Results are in metres, in the export's own world frame."""

    path: AnyPath
    kind: str
    bodies: dict[str, Asset] = field(default_factory=dict)
    markers: dict[str, Asset] = field(default_factory=dict)

    def add(self, name: str, asset: Asset) -> None:
        """Register a body or a marker. A name that is already taken gets a number."""
        assets = self.bodies if asset.rotation else self.markers
        unique, count = name, 1
        while unique in assets:
            count += 1
            unique = f"{name} ({count})"
        assets[unique] = asset

    @property
    def clusters(self) -> dict[str, list[str]]:
        """The groups of three or more markers whose names say that they share a body."""
        groups: dict[str, list[str]] = {}
        for name in self.markers:
            if member := _CLUSTER_MEMBER.fullmatch(name):
                groups.setdefault(member[1], []).append(name)
        return {name: members for name, members in groups.items() if len(members) >= 3}

    def positions(self, markers: Sequence[str]) -> tuple[Ints, Floats]:
        """Return stamps (n,) and the markers' positions (n, markers, 3), which are NaN where occluded."""
        assets = [self.markers[name] for name in markers]
        if any(asset.table is not assets[0].table for asset in assets):
            raise InputError.at(self.path, "these markers are in different sections", "Choose from one.")
        numbers = assets[0].read([index for asset in assets for index in asset.position])["numbers"]
        points = numbers.reshape(len(numbers), -1, 3) * np.array([[asset.metres] for asset in assets])
        # Qualisys writes zeros in a gap.
        points[~points.any(2) | ~(np.abs(points) < MAX_MARKER_POSITION_M).all(2)] = np.nan
        return assets[0].stamps, points

    def track(self, choice: str = "") -> Track:
        """Return the track of a rigid body, a cluster, one marker, or markers listed between commas."""
        choice = normalise_text(choice).strip() or self._only_option()
        if name := _match_name(choice, list(self.bodies)):
            return self._as_track(self._body_poses(name), name)
        if name := _match_name(choice, list(self.clusters)):
            return self._as_track(self._cluster_poses(self.clusters[name], name), name)
        if name := _match_name(choice, list(self.markers)):
            stamps, points = self.positions([name])
            rows = Trajectory(stamps, poses.compose(np.eye(3), points[:, 0]))
            return replace(self._as_track(rows, name), has_orientation=False)
        members = {part: _match_name(part.strip(), list(self.markers)) for part in choice.split(",")}
        if unknown := [part for part, name in members.items() if not name]:
            raise self._choice_error(f"this export has no body or marker {short_repr(unknown[0].strip())}")
        return self._as_track(self._cluster_poses(list(set(members.values())), choice), choice)

    def _options(self) -> list[str]:
        return list(self.bodies or self.clusters or self.markers)

    def _only_option(self) -> str:
        first, *others = self._options()
        if others:
            what = "bodies" if self.bodies else "sets of markers"
            raise self._choice_error(f"this export holds several {what}")
        return first

    def _choice_error(self, cause: str) -> InputError:
        options = self._options()
        listed = ", ".join(options[:MAX_LISTED_NAMES]) + (", ..." if len(options) > MAX_LISTED_NAMES else "")
        alternative = ", or list markers between commas" if self.markers else ""
        fix = f"Choose from {listed}, as in '{self.path}:{options[0]}'{alternative}."
        return InputError.at(self.path, cause, fix)

    def _body_poses(self, name: str) -> Trajectory:
        body = self.bodies[name]
        assert body.decode_rotation
        rows = body.read([*body.position, *body.rotation])
        numbers = np.where(np.abs(rows["numbers"]) < MAX_VALUE, rows["numbers"], np.nan)
        numbers[~numbers.any(1)] = np.nan  # zeros throughout stand for a gap
        rotations, invalid = body.decode_rotation(numbers[:, 3:])
        rows.refuse(invalid, f"the rotation of {name} is not valid")
        return Trajectory(body.stamps, poses.compose(rotations, numbers[:, :3] * body.metres))

    def _cluster_poses(self, markers: list[str], name: str) -> Trajectory:
        ordered = sorted(markers, key=natural_key)  # so that every take gives the body the same axes
        stamps, points = self.positions(ordered)
        return Trajectory(stamps, fit_marker_cluster(points, ordered, f"{self.path}:{name}"))

    def _as_track(self, rows: Trajectory, name: str) -> Track:
        track = assemble_track(rows, self.kind, str(self.path))
        if not len(track.trajectory):
            raise InputError.at(self.path, f"{name} is tracked in no frame", "Check the take, or the name.")
        return replace(track, body_frame=name)


def _match_name(wanted: str, names: list[str]) -> str:
    """Return the name itself, or the only one that differs in case or by a `subject:` prefix, or else ""."""
    if wanted in names:
        return wanted
    for simplify in (str.lower, lambda name: name.lower().rpartition(":")[2]):
        matches = [name for name in names if simplify(name) == wanted.lower()]
        if len(matches) == 1:
            return matches[0]
    return ""


def fit_marker_cluster(points: Floats, names: Sequence[str], source: str) -> Floats:
    """Fit a rigid body to markers in each frame, by least squares (Kabsch).

    `points` (n, markers, 3) are in metres in the world frame, and NaN where occluded. Returns
    `world_from_body` (n, 4, 4), which is NaN for outliers and where the visible markers fix no rotation.
    The body's origin is the centroid, and its axes depend on the markers and their order but not on the take.
    """
    visible = np.asarray(np.isfinite(points).all(2))
    complete = points[visible.all(1)]
    if not len(complete):
        best = visible[visible.sum(1).argmax()]
        hidden = ", ".join(name for name, is_visible in zip(names, best, strict=True) if not is_visible)
        cause = f"no frame shows all these markers (the best lacks {hidden})"
        raise InputError.at(source, cause, _LIST_MARKERS)
    if len(names) < 3 or not _fixes_rotation(complete[:1], np.ones((1, len(names)), bool))[0]:
        raise InputError.at(source, "these markers lie on one line, and so fix no rotation", _LIST_MARKERS)
    shape = _estimate_shape(complete)
    world_from_body = _kabsch(shape, points, visible)
    squared_errors = np.nansum((poses.transform(world_from_body, shape) - points) ** 2, (1, 2))
    residuals = np.sqrt(squared_errors / visible.sum(1).clip(1))
    solvable = _fixes_rotation(np.broadcast_to(shape, points.shape), visible)
    median = float(np.median(residuals[solvable])) if solvable.any() else 0.0
    if median > CLUSTERS.max_median_residual_m:
        cause = f"these markers are not rigid: they move {1000 * median:.0f} mm against one another"
        raise InputError.at(source, cause, _LIST_MARKERS)
    outliers = solvable & (residuals > max(CLUSTERS.min_outlier_m, CLUSTERS.outlier_medians * median))
    if outliers.any():
        message = f"{source}: in {outliers.sum()} frames the markers lose their shape; those count as gaps."
        warn("marker_cluster_outliers", message)
    world_from_body[outliers | ~solvable] = np.nan
    return world_from_body


def _estimate_shape(complete: Floats) -> Floats:
    """Return the markers' median positions (markers, 3) in the body frame, from frames that show them all."""
    sample = complete[:: len(complete) // CLUSTERS.max_shape_frames + 1]
    # The reference frame has the most typical distances between markers, and so no swapped label.
    distances = np.linalg.norm(sample[:, :, None] - sample[:, None], axis=-1)
    reference = sample[np.abs(distances - np.median(distances, axis=0)).sum((1, 2)).argmin()]
    reference_from_world = poses.invert(_kabsch(reference, sample, np.ones(sample.shape[:2], bool)))
    shape = np.median(poses.transform(reference_from_world, sample), axis=0)
    shape -= shape.mean(0)
    x = _axis_direction(shape)
    y = _axis_direction(shape - np.outer(shape @ x, x))
    return np.asarray(shape @ np.column_stack([x, y, np.cross(x, y)]))


def _axis_direction(offsets: Floats) -> Floats:
    """Return the unit vector towards the first marker that is far enough from the origin."""
    radii = np.linalg.norm(offsets, axis=1)
    first = (radii > CLUSTERS.min_axis_radius_ratio * radii.max()).argmax()
    return np.asarray(offsets[first] / radii[first])


def _centre(points: Floats, visible: Bools) -> tuple[Floats, Floats]:
    """Return the centroids (n, 3) of the visible points, and the offsets from them, with 0 for the others."""
    centroids = np.where(visible[..., None], points, 0).sum(1) / visible.sum(1, keepdims=True).clip(1)
    return centroids, np.where(visible[..., None], points - centroids[:, None], 0)


def _kabsch(shape: Floats, points: Floats, visible: Bools) -> Floats:
    """Return the transforms (n, 4, 4) that best take `shape` (markers, 3) to each frame's visible points."""
    world_centroids, in_world = _centre(points, visible)
    body_centroids, in_body = _centre(shape[None], visible)
    rotations = poses.nearest_rotation(in_world.swapaxes(1, 2) @ in_body)
    return poses.compose(rotations, world_centroids - np.einsum("nij,nj->ni", rotations, body_centroids))


def _fixes_rotation(points: Floats, visible: Bools) -> Bools:
    """Whether each frame's visible points are far enough from collinear, by their second singular value."""
    widths = np.linalg.svd(_centre(points, visible)[1], compute_uv=False)[:, 1]
    return np.asarray(widths > CLUSTERS.min_width_m * np.sqrt(visible.sum(1).clip(1)))
