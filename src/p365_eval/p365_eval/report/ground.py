"""The ground plane of a reference, so that a plan is seen from above and is not mirrored.

Files do not say which way is up. Most worlds have z up; that of a camera's first frame, as in KITTI, has y
down, and may be pitched; Motive's and ARKit's have y up.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_eval.inputs.options import UP_AXES, check_choice


@dataclass(frozen=True)
class GroundSettings:
    """When a path shows where the ground is. Spreads are standard deviations along its principal axes."""

    # The body turns about one axis if the mean of any direction across it is shorter than this, as with
    # headings that differ by 40 degrees RMS.
    max_steadiness_ratio: float = 0.8
    # A path spans a plane if its second spread is this share of the first, and its third at most the second
    # share of that. A straight walk's sway and bob span none.
    min_width_ratio: float = 0.1
    max_thickness_ratio: float = 0.5
    # A plane's normal within this angle of an axis is that axis. Streets and halls slope by less.
    max_tilt_rad: float = float(np.radians(15))
    # A body axis points up or ahead if its mean component in that direction is this large.
    min_cosine: float = 0.6


SETTINGS = GroundSettings()

_X, _Y, _Z = np.eye(3)


@dataclass(frozen=True, eq=False)
class Ground:
    """A right-handed frame with x and y in the ground and z up, and the names of its axes."""

    ground_from_world: Floats  # (3, 3)
    names: tuple[str, str, str]

    @property
    def up(self) -> str:
        """The world's upward direction in words, such as -y."""
        normal = self.ground_from_world[2]
        if np.abs(normal).max() == 1:
            return f"{'+' if normal.sum() > 0 else '-'}{'xyz'[np.abs(normal).argmax()]}"
        return f"({', '.join(f'{value:.2f}' for value in normal)})"


def find_ground(world_from_body: Floats, kind: str, up: str | None = None) -> Ground:
    """The ground of a reference (n, 4, 4) that was read from a `kind` of file, unless `up` names the axis."""
    if up is not None:
        sign = -1 if check_choice(up, UP_AXES, "--up")[0] == "-" else 1
        return _ground(sign * np.eye(3)["xyz".index(up[-1])])
    if kind == "planar" or len(world_from_body) < 3:
        return _ground(_Z)
    normal = _vertical(world_from_body)
    normal = np.eye(3)[normal.argmax()] if _is_axis(normal) else normal
    return _ground(normal if _points_up(normal, world_from_body, kind) else -normal)


def _vertical(world_from_body: Floats) -> Floats:
    """The ground's unit normal (3,), with its largest component positive.

    The evidence is the axis that the body turns about, and the normal of a flat path. A tilted ground needs
    both, unless the world is a camera's first frame. Without evidence it is z.
    """
    mean_rotation = world_from_body[:, :3, :3].mean(0)
    if abs(mean_rotation[2, 1]) > np.cos(SETTINGS.max_tilt_rad):  # a level camera in a world with z up
        return _Z
    directions, steadiness, _ = np.linalg.svd(mean_rotation)
    variances, axes = np.linalg.eigh(np.cov(world_from_body[:, :3, 3].T))
    thickness, width, length = np.sqrt(variances.clip(0))
    evidence = []
    if steadiness[1] < SETTINGS.max_steadiness_ratio * steadiness[0]:
        evidence.append(directions[:, 0])
    if width > SETTINGS.min_width_ratio * length and thickness < SETTINGS.max_thickness_ratio * width:
        evidence.append(axes[:, 0])
    agree = len(evidence) == 2 and abs(evidence[0] @ evidence[1]) > np.cos(SETTINGS.max_tilt_rad)
    begins_as_camera = np.allclose(world_from_body[0], np.eye(4), atol=1e-3)
    for normal in evidence:
        if _is_axis(normal) or agree or begins_as_camera:
            return np.asarray(normal * np.sign(normal[np.abs(normal).argmax()]))
    # A level camera that looks where it goes, or a path that would otherwise go straight up.
    is_level = abs(mean_rotation[1, 1]) > np.cos(SETTINGS.max_tilt_rad)
    along_z = _is_axis(axes[:, 2]) and np.abs(axes[:, 2]).argmax() == 2
    along_z &= width < SETTINGS.min_width_ratio * length
    return _Y if along_z or (is_level and abs(_ahead(world_from_body)) > SETTINGS.min_cosine) else _Z


def _is_axis(direction: Floats) -> bool:
    return bool(np.abs(direction).max() > np.cos(SETTINGS.max_tilt_rad))


def _ahead(world_from_body: Floats) -> float:
    """The share of the distance travelled that lies along the body's z axis, from -1 to 1."""
    steps = np.diff(world_from_body[:, :3, 3], axis=0)
    return float(
        (steps * world_from_body[:-1, :3, 2]).sum() / max(np.linalg.norm(steps, axis=1).sum(), 1e-12)
    )


def _points_up(normal: Floats, world_from_body: Floats, kind: str) -> bool:
    """Whether the ground's `normal` (3,) points up, and not down.

    A world's z is always taken as up: cameras hang upside down more often than worlds do.
    """
    if kind == "motive" or normal[2] == 1:
        return True
    along_y, ahead = (world_from_body[:, :3, 1] @ normal).mean(), _ahead(world_from_body)
    if abs(along_y) > SETTINGS.min_cosine:
        if kind == "gt" or ahead > SETTINGS.min_cosine:  # an optical frame, whose y is down
            return bool(along_y < 0)
        if ahead < -SETTINGS.min_cosine:  # OpenGL's camera looks along -z, with y up
            return bool(along_y > 0)
    # A room's origin is on its floor. A path that passes the origin's height has a camera's world, in which
    # both y and the line of sight point down.
    heights = world_from_body[:, :3, 3] @ normal
    return bool(heights.min() > 0 and heights[0] > heights.std())


def _ground(up: Floats) -> Ground:
    """The frame in which the world's x, or else its y, points to the right."""
    right = _Y if abs(up[0]) > SETTINGS.min_cosine else _X
    right = (right - (right @ up) * up) / np.linalg.norm(np.cross(right, up))
    axes = np.array([right, np.cross(up, right), up]) + 0.0
    if np.abs(up).max() < 1:
        return Ground(axes, ("across the ground", "along the ground", "height"))
    first, second, third = (f"{'-' * bool(axis.sum() < 0)}{'xyz'[np.abs(axis).argmax()]}" for axis in axes)
    return Ground(axes, (first, second, third))
