"""A rigid body's poses from its markers, for exports that hold only those.

MERGED: What an export holds, and the choice of one trajectory from it.
"""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.formats.text.files import AnyPath, natural_key, normalise_text, short_repr
from p365_core.formats.text.grid import Block
from p365_core.formats.trajectories.track import Track, assemble_track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_LEAST_WIDTH = 0.002  # m RMS off their common line, for markers to fix a rotation
_MOST_MISFIT = 0.005  # m RMS in a typical frame
_LEAST_GATE, _GATE = 0.002, 6.0  # a frame's misfit, in metres and in typical misfits
_FAR_ENOUGH = 0.43  # no ratio that a designed cluster would have, so that noise cannot tip the choice
_LIST_THEM = "List three or more markers of one rigid part, between commas."


def body_of_markers(points: Floats, names: Sequence[str], source: str) -> Floats:
    """`world_from_body` (n, 4, 4) of points (n, markers, 3), NaN where too few are seen or they misfit.

    The origin is the centroid. The axes follow from the markers and their order, and not from the take.
    """
    seen = np.asarray(np.isfinite(points).all(2))
    whole = points[seen.all(1)]
    if not len(whole):
        hidden = ", ".join(
            name for name, there in zip(names, seen[seen.sum(1).argmax()], strict=True) if not there
        )
        raise InputError.at(source, f"no frame shows all these markers (the best lacks {hidden})", _LIST_THEM)
    if len(names) < 3 or not _is_wide(whole[:1], np.ones((1, len(names)), bool))[0]:
        raise InputError.at(source, "these markers lie on one line, and so fix no rotation", _LIST_THEM)
    shape = _shape(whole)
    world_from_body = _fit(shape, points, seen)
    squares = np.nansum((poses.transform(world_from_body, shape) - points) ** 2, (1, 2))
    misfits = np.sqrt(squares / seen.sum(1).clip(1))
    usable = _is_wide(np.broadcast_to(shape, points.shape), seen)
    typical = float(np.median(misfits[usable])) if usable.any() else 0.0
    if typical > _MOST_MISFIT:
        cause = f"these markers are not rigid: they move {1000 * typical:.0f} mm against one another"
        raise InputError.at(source, cause, _LIST_THEM)
    bent = usable & (misfits > max(_LEAST_GATE, _GATE * typical))
    if bent.any():
        _log.warning(f"{source}: in {bent.sum()} frames the markers lose their shape; those count as gaps.")
    world_from_body[bent | ~usable] = np.nan
    return world_from_body


def _shape(whole: Floats) -> Floats:
    """The markers' typical places in the body's frame, starting from a frame without a swapped label."""
    sample = whole[:: len(whole) // 500 + 1]
    distances = np.linalg.norm(sample[:, :, None] - sample[:, None], axis=-1)
    start = sample[np.abs(distances - np.median(distances, axis=0)).sum((1, 2)).argmin()]
    body_from_world = poses.invert(_fit(start, sample, np.ones(sample.shape[:2], bool)))
    shape = np.median(poses.transform(body_from_world, sample), axis=0)
    shape -= shape.mean(0)
    x = _first_far(shape)
    y = _first_far(shape - np.outer(shape @ x, x))
    return np.asarray(shape @ np.column_stack([x, y, np.cross(x, y)]))


def _first_far(offsets: Floats) -> Floats:
    lengths = np.linalg.norm(offsets, axis=1)
    first = (lengths > _FAR_ENOUGH * lengths.max()).argmax()
    return np.asarray(offsets[first] / lengths[first])


def _centred(points: Floats, seen: Bools) -> tuple[Floats, Floats]:
    """The mean of the points that are seen, and their offsets from it, which are 0 for the others."""
    mean = np.where(seen[..., None], points, 0).sum(1) / seen.sum(1, keepdims=True).clip(1)
    return mean, np.where(seen[..., None], points - mean[:, None], 0)


def _fit(shape: Floats, points: Floats, seen: Bools) -> Floats:
    (middle, in_world), (own_middle, in_body) = _centred(points, seen), _centred(shape[None], seen)
    rotations = poses.nearest_rotation(in_world.swapaxes(1, 2) @ in_body)
    return poses.compose(rotations, middle - np.einsum("nij,nj->ni", rotations, own_middle))


def _is_wide(points: Floats, seen: Bools) -> Bools:
    widths = np.linalg.svd(_centred(points, seen)[1], compute_uv=False)[:, 1]
    return np.asarray(widths > _LEAST_WIDTH * np.sqrt(seen.sum(1).clip(1)))


# From the rotation columns (n, k) to rotations, NaN in gaps, and which rows are no rotation at all.
Convention = Callable[[Floats], tuple[Floats, Bools]]

_MEMBER = re.compile(r"(.+?)(:.+| - ?\d+)")  # Motive's and Vicon's "body:marker", Qualisys's "body - 1"
_MOST_NAMES = 12


@dataclass(frozen=True, eq=False)
class Columns:
    """Where a body or a marker is in a block. It is parsed only when asked for: takes can have thousands."""

    block: Block
    stamps: Ints
    position: Sequence[int]
    metres: float
    rotation: Sequence[int] = ()
    convention: Convention | None = None


@dataclass(eq=False)
class Export:
    """Results are in metres, along the axes of the export's own world."""

    path: AnyPath
    kind: str
    bodies: dict[str, Columns] = field(default_factory=dict)
    markers: dict[str, Columns] = field(default_factory=dict)

    def add(self, name: str, columns: Columns) -> None:
        """A name that is taken gets a number."""
        known, unique, count = self.bodies if columns.rotation else self.markers, name, 1
        while unique in known:
            count += 1
            unique = f"{name} ({count})"
        known[unique] = columns

    @property
    def clusters(self) -> dict[str, list[str]]:
        """The markers whose names say that they share a body, where there are three or more."""
        found: dict[str, list[str]] = {}
        for name in self.markers:
            if member := _MEMBER.fullmatch(name):
                found.setdefault(member[1], []).append(name)
        return {name: members for name, members in found.items() if len(members) >= 3}

    def positions(self, markers: Sequence[str]) -> tuple[Ints, Floats]:
        """Stamps (n,) and points (n, markers, 3), which are NaN where a marker was hidden."""
        chosen = [self.markers[name] for name in markers]
        if any(each.block is not chosen[0].block for each in chosen):
            raise InputError.at(self.path, "these markers are in different sections", "Choose from one.")
        numbers = chosen[0].block.read([place for each in chosen for place in each.position]).numbers
        points = numbers.reshape(len(numbers), -1, 3) * np.array([[each.metres] for each in chosen])
        points[~points.any(2) | ~(np.abs(points) < 1e9).all(2)] = np.nan  # Qualisys writes zeros in a gap
        return chosen[0].stamps, points

    def track(self, choice: str = "") -> Track:
        """Of a rigid body, a cluster, three or more markers between commas, or one marker."""
        choice = normalise_text(choice).strip() or self._only_choice()
        if name := _match(choice, list(self.bodies)):
            return self._tracked(self._body(name), name)
        if name := _match(choice, list(self.clusters)):
            return self._tracked(self._cluster(self.clusters[name], name), name)
        if name := _match(choice, list(self.markers)):
            stamps, points = self.positions([name])
            rows = Trajectory(stamps, poses.compose(np.eye(3), points[:, 0]))
            return replace(self._tracked(rows, name), has_orientation=False)
        members = {part: _match(part.strip(), list(self.markers)) for part in choice.split(",")}
        if unknown := [part for part, name in members.items() if not name]:
            raise self._no_choice(f"this export has no body or marker {short_repr(unknown[0].strip())}")
        return self._tracked(self._cluster(list(set(members.values())), choice), choice)

    def _only_choice(self) -> str:
        options = self._options()
        if len(options) > 1:
            raise self._no_choice(
                f"this export holds several {'bodies' if self.bodies else 'sets of markers'}"
            )
        return options[0]

    def _options(self) -> list[str]:
        return list(self.bodies or self.clusters or self.markers)

    def _no_choice(self, cause: str) -> InputError:
        options = self._options()
        listed = ", ".join(options[:_MOST_NAMES]) + ", ..." * (len(options) > _MOST_NAMES)
        fix = f"Choose from {listed}, as in '{self.path}:{options[0]}'"
        return InputError.at(
            self.path, cause, fix + ", or list markers between commas" * bool(self.markers) + "."
        )

    def _body(self, name: str) -> Trajectory:
        body = self.bodies[name]
        assert body.convention
        cells = body.block.read([*body.position, *body.rotation])
        numbers = np.where(np.abs(cells.numbers) < 1e12, cells.numbers, np.nan)
        numbers[~numbers.any(1)] = np.nan  # zeros throughout stand for a gap
        rotations, wrong = body.convention(numbers[:, 3:])
        cells.refuse(wrong, f"the rotation of {name} is not valid")
        return Trajectory(body.stamps, poses.compose(rotations, numbers[:, :3] * body.metres))

    def _cluster(self, markers: list[str], name: str) -> Trajectory:
        ordered = sorted(markers, key=natural_key)  # so that every take gives the body the same axes
        stamps, points = self.positions(ordered)
        return Trajectory(stamps, body_of_markers(points, ordered, f"{self.path}:{name}"))

    def _tracked(self, rows: Trajectory, name: str) -> Track:
        track = assemble_track(rows, self.kind, str(self.path))
        if not len(track.trajectory):
            raise InputError.at(self.path, f"{name} is tracked in no frame", "Check the take, or the name.")
        return replace(track, body_frame=name)


def _match(wanted: str, names: list[str]) -> str:
    """The name itself, or the only one that differs in case or by its subject. Empty if there is none."""
    if wanted in names:
        return wanted
    for spell in (str.lower, lambda name: name.lower().rpartition(":")[2]):
        if len(alike := [name for name in names if spell(name) == wanted.lower()]) == 1:
            return alike[0]
    return ""
