"""The sightings that a planned walk would give of boards at each candidate place."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p365_capture.simulation.detections import marker_widths, project_markers
from p365_capture.simulation.motion import along_route
from p365_capture.simulation.scene import face_up
from p365_capture.views.renderer import View
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout, pattern_of
from p365_gt.frontend.settings import FRONTEND
from p365_gt.observations.indexing import chunks
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.site.planning.floor import Floor
from p365_gt.site.planning.settings import SETTINGS

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # turns successive boards every way, as a print's aspect needs
_FIRST_SEED = 2**33  # beyond those of p365 simulate, so that a rehearsal is a walk of its own
_FRAMES_AT_ONCE = 32
_MAX_MAGNIFICATION = 2.0  # at a lens's border, over its centre


@dataclass(frozen=True, eq=False)
class PlannedWalk:
    """A `rig` that is carried along `route` (m, 2), `height` metres up and tilted down by `tilt` radians.

    `slam_view` is relative to a level rig. No board may be readable in it.
    """

    floor: Floor
    route: Floats
    rig: Rig
    height: float
    tilt: float
    slam_view: View | None

    @cached_property
    def world_from_rig(self) -> Floats:
        """The poses (frames, 4, 4) that the error is predicted for, with a walker's sway."""
        return self._sampled(0, SETTINGS.independent_s)

    @cached_property
    def variations(self) -> list[Floats]:
        """Those poses, and then the poses of other walks along the same route."""
        others = (
            self._sampled(seed, SETTINGS.other_walk_step_s) for seed in range(1, SETTINGS.other_walks + 1)
        )
        return [self.world_from_rig, *others]

    @cached_property
    def boards_needed(self) -> Ints:
        """In view through each step of all the variations, shape (steps,).

        The last walk needs the most. If it were the first, the layout would flatter its own prediction.
        """
        counts = [1] * SETTINGS.other_walks + [SETTINGS.boards_in_view]
        return np.repeat(counts, [len(each) - 1 for each in self.variations])

    def _sampled(self, number: int, step: float) -> Floats:
        motion, duration = along_route(self.route, self.height, self.tilt, _FIRST_SEED + number)
        return motion(np.linspace(0, duration, math.ceil(duration / step) + 1))

    def reach(self, layout: Layout) -> float:
        """A bound on the distance in metres at which the rig safely reads such a board."""
        return max(
            _reach(camera, layout, self.height, SETTINGS.safe_marker_px) for camera in self.rig.cameras
        )

    def shows(self, view: View, layout: Layout, world_from_board: Floats) -> Bools:
        """Which of these boards (n, 4, 4) ever have a marker in the view whose cells can be read."""
        rig_from_level = poses.compose(poses.rotation_from_vector([self.tilt, 0.0, 0.0]))
        rig, world_from_view = (
            Rig.single(view.lens),
            np.vstack(self.variations) @ rig_from_level @ view.rig_from_view,
        )
        min_px = FRONTEND.min_cell_px * layout.marker_size / pattern_of(board_set(layout, 1)[0]).cell
        seen = sightings_of(self.floor, rig, world_from_view, layout, world_from_board, min_px)
        return np.isin(range(len(world_from_board)), seen.boards)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Boards of one `layout` with their centres at `places` (n, 2), of which a plan chooses some."""

    walk: PlannedWalk
    layout: Layout
    places: Floats

    @cached_property
    def world_from_board(self) -> Floats:
        """Shape (n, 4, 4)."""
        return face_up(self.layout, self.places, _GOLDEN_ANGLE * np.arange(len(self.places)))

    @cached_property
    def _allowed(self) -> Ints:
        """The boards that stay out of the SLAM system's view."""
        if self.walk.slam_view is None:
            return np.arange(len(self.places))
        return np.flatnonzero(~self.walk.shows(self.walk.slam_view, self.layout, self.world_from_board))

    def sightings_from(
        self, world_from_rig: Floats, chosen: Ints, min_marker_px: float = SETTINGS.min_marker_px
    ) -> Sightings:
        """The exact sightings of the `chosen` boards from these poses. They number the boards from 0."""
        walk, boards = self.walk, self.world_from_board[chosen]
        return sightings_of(walk.floor, walk.rig, world_from_rig, self.layout, boards, min_marker_px)

    @cached_property
    def sightings(self) -> Sightings:
        """Those of the allowed boards along the walk, in order of frame."""
        sightings = self.sightings_from(self.walk.world_from_rig, self._allowed)
        return replace(sightings, boards=self._allowed[sightings.boards])

    @cached_property
    def spans_step(self) -> Bools:
        """Whether each board is safely seen before and after each step of the variations: (boards, steps)."""
        spans = []
        for world_from_rig in self.walk.variations:
            safe = self.sightings_from(world_from_rig, self._allowed, SETTINGS.safe_marker_px)
            markers = np.zeros((len(self.places), len(world_from_rig)), int)
            np.add.at(markers, (self._allowed[safe.boards], safe.frames), safe.markers)
            is_seen = markers >= SETTINGS.safe_marker_share * self.layout.marker_count
            spans.append(is_seen[:, :-1] & is_seen[:, 1:])
        return np.hstack(spans)

    def is_free(self, chosen: Ints) -> Bools:
        """The places where a sheet would overlap none of those chosen."""
        distances = np.linalg.norm(self.places[:, None] - self.places[chosen], axis=2)
        return np.asarray((distances >= 2 * sheet_radius(self.layout)).all(1))

    @property
    def corner_noise_px(self) -> float:
        """The noise with which the markers' corners say as much as the edges that the tracker measures."""
        markers = self.layout.marker_count
        edges = np.clip(FRONTEND.edges_per_marker * markers, FRONTEND.min_edges, FRONTEND.max_edges)
        return SETTINGS.edge_noise_px * math.sqrt(8 * markers / edges)


def board_set(layout: Layout, count: int) -> BoardSet:
    """So many boards of one layout, with consecutive marker ids."""
    return BoardSet([BoardRun(layout, count=count)])


def sheet_radius(layout: Layout) -> float:
    """Of the circle that holds a board's pattern with its quiet margin, in metres."""
    pattern = pattern_of(board_set(layout, 1)[0])
    return math.hypot(np.ptp(pattern.xs), np.ptp(pattern.ys)) / 2


def _reach(camera: Camera, layout: Layout, height: float, min_px: float) -> float:
    """On the floor, a marker at a distance d is `focal * size * height / d^2` pixels deep."""
    depth_px = _MAX_MAGNIFICATION * camera.lens.focal * layout.marker_size * height
    return math.sqrt(depth_px / min_px) + sheet_radius(layout)


def sightings_of(
    floor: Floor,
    rig: Rig,
    world_from_rig: Floats,
    layout: Layout,
    world_from_board: Floats,
    min_marker_px: float,
) -> Sightings:
    """Exact corner sightings, in order of frame, of boards (n, 4, 4) from poses (frames, 4, 4).

    A marker counts if it is whole in the image and `min_marker_px` across where it is narrowest. A wall hides
    a board if it hides the board's centre.
    """
    corners = np.pad(layout.marker_corners, ((0, 0), (0, 0), (0, 1)))
    centres, parts = poses.transform(world_from_board, layout.outline).mean(1)[:, :2], []
    for rows in chunks(len(world_from_rig), _FRAMES_AT_ONCE):
        for number, camera in enumerate(rig.cameras):
            world_from_camera = world_from_rig[rows] @ camera.rig_from_camera
            positions = world_from_camera[:, :3, 3]
            reach = _reach(camera, layout, positions[:, 2].max(), min_marker_px)
            frames, boards = np.nonzero(np.linalg.norm(positions[:, None, :2] - centres, axis=2) < reach)
            in_sight = floor.are_in_sight(positions[frames, :2], centres[boards])
            frames, boards = frames[in_sight], boards[in_sight]

            camera_from_board = poses.invert(world_from_camera)[frames] @ world_from_board[boards]
            pixels = project_markers(camera.lens, camera_from_board, corners)
            is_read = camera.lens.in_image(pixels).all(2) & (
                marker_widths(camera.lens, pixels) >= min_marker_px
            )
            is_seen = is_read.any(1)

            on_board = np.broadcast_to(layout.marker_corners, pixels.shape)
            points = np.concatenate([on_board[is_read], pixels[is_read]], 2).reshape(-1, 4)
            keys = np.column_stack([rows.start + frames, np.full(len(frames), number), boards])[is_seen]
            markers = is_read.sum(1)[is_seen]
            parts.append(Sightings.unfitted(points, 4 * markers, markers, keys))
            parts[-1].camera_from_board[:] = camera_from_board[is_seen, None]
    sightings = concatenate(parts)
    return sightings[np.argsort(sightings.frames, kind="stable")]
