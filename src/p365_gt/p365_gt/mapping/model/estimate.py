"""The estimate of a map: the estimator's state, with the data association, and the map's connectivity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.rig import Camera
from p365_gt.estimator.factors.survey import board_points_in_world
from p365_gt.estimator.state import State, scaled
from p365_gt.mapping.model.board_map import BoardMap, trusted
from p365_gt.mapping.model.constraints import ControlPoints
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.observations.indexing import chunks, connected_labels
from p365_gt.observations.sightings import Sightings

LAST_FRAME = 1 << 62  # beyond any recording
Z_UP_FROM_BOARD = np.diag([1.0, -1.0, -1.0, 1.0])


@dataclass
class BoardInstance:
    """A board in one position. A board that was moved, or printed twice, has several.

    In the main recording it may explain sightings in the frames from `first` to `last`. The instances of a
    saved map are `held`, and bring their `covariance` (6, 6) along the world's axes.
    """

    board: int
    held: bool = False
    covariance: Floats | None = None
    alive: bool = True  # False once it has proved to be false
    disputed: bool = False  # it or another board moved, and nothing says which
    first: int = 0
    last: int = LAST_FRAME


@dataclass(eq=False, kw_only=True)
class MapEstimate(State):
    """`world_from_board` has a row for each of `instances`.

    `assigned` has each sighting's instance, or -1 for an outlier. `variance_factor` is how many times more
    the sightings disagree with one another than their own noise explains. `control_points` fix the world, if
    any do.
    """

    instances: list[BoardInstance]
    assigned: Ints
    variance_factor: float = 1.0
    control_points: ControlPoints | None = None

    @classmethod
    def unposed(
        cls, cameras: Sequence[Camera], saved: BoardMap | None, frames: int, sightings: int
    ) -> MapEstimate:
        """With the saved map's boards, and no frame posed."""
        known = trusted(saved)
        return cls(
            lenses=[camera.lens for camera in cameras],
            rig_from_camera=np.array([camera.rig_from_camera for camera in cameras]),
            world_from_rig=np.full((frames, 4, 4), np.nan),
            world_from_board=np.array([board.world_from_board for board in known]).reshape(-1, 4, 4),
            print_scale=saved.print_scale if saved else 1.0,
            instances=[BoardInstance(board.number, True, board.covariance) for board in known],
            assigned=np.full(sightings, -1),
        )

    def copy(self) -> MapEstimate:
        """A copy that can be changed in place."""
        arrays = {name: value.copy() for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, instances=list(map(replace, self.instances)), **arrays)  # type: ignore[arg-type]

    def transformed(self, new_from_old: Floats) -> MapEstimate:
        """The same estimate in another world frame."""
        control = self.control_points
        return replace(
            self,
            world_from_rig=new_from_old @ self.world_from_rig,
            world_from_board=new_from_old @ self.world_from_board,
            world_from_plane=new_from_old @ self.world_from_plane,
            control_points=control
            and replace(control, positions=poses.transform(new_from_old, control.positions)),
        )

    @property
    def camera_from_rig(self) -> Floats:
        """Shape (cameras, 4, 4)."""
        return poses.invert(self.rig_from_camera)

    @property
    def instance_boards(self) -> Ints:
        """Each instance's board number, or -1 if it is no longer alive."""
        return np.array([instance.board if instance.alive else -1 for instance in self.instances], int)

    @property
    def held(self) -> Bools:
        """Which instances come from a saved map."""
        return np.array([instance.held for instance in self.instances], bool)

    @property
    def used(self) -> Ints:
        """The indices of the sightings that are assigned to an instance."""
        return np.flatnonzero(self.assigned >= 0)

    @property
    def instance_counts(self) -> Ints:
        """The number of sightings of each instance."""
        return np.bincount(self.assigned[self.used], minlength=len(self.instances))

    @property
    def repeated_boards(self) -> list[int]:
        """The boards that have more than one instance."""
        return np.flatnonzero(np.bincount(self.instance_boards + 1)[1:] > 1).tolist()

    def frame_counts(self, sightings: Sightings, among: Bools | None = None) -> Ints:
        """The number of used sightings in each frame, counting only those that are `among`."""
        chosen = self.assigned >= 0 if among is None else (self.assigned >= 0) & among
        return np.bincount(sightings.frames[chosen], minlength=len(self.world_from_rig))

    def add_instance(self, board: int, world_from_board: Floats) -> None:
        """Append an instance, to which no sighting is assigned yet."""
        self.instances.append(BoardInstance(board))
        self.world_from_board = np.concatenate([self.world_from_board, world_from_board[None]])

    def rig_from_board(self, sightings: Sightings, indices: Ints) -> Floats:
        """The predicted pose (n, 4, 4) of each of these used sightings' boards."""
        rig_from_world = poses.invert(self.world_from_rig[sightings.frames[indices]])
        return np.asarray(rig_from_world @ self.world_from_board[self.assigned[indices]])

    def camera_from_nominal(self, sightings: Sightings, indices: Ints) -> Floats:
        """The poses (n, 4, 4) at which boards of nominal size would look as these printed ones do."""
        camera_from_board = self.camera_from_rig[sightings.cameras[indices]] @ self.rig_from_board(
            sightings, indices
        )
        return scaled(camera_from_board, 1 / self.print_scale)

    def best_poses(self, sightings: Sightings) -> Floats:
        """`camera_from_nominal` (n, 4, 4) of every sighting. An outlier has its own PnP pose."""
        camera_from_board, used = sightings.camera_from_board[:, 0].copy(), self.used
        for rows in chunks(len(used)):
            camera_from_board[used[rows]] = self.camera_from_nominal(sightings, used[rows])
        return camera_from_board

    def locate(self, control: ControlPoints, only_trusted: bool = True) -> tuple[Ints, Ints, Floats]:
        """The rows of the control points on boards in use, their instances, and their positions (n, 3).

        Of a board that has several instances, the nearest is taken to be the one that was surveyed.
        """
        in_use = np.flatnonzero(self.instance_counts)
        candidates = (control.boards[:, None] == self.instance_boards[in_use]) & (
            control.trusted | (not only_trusted)
        )[:, None]
        rows, slots = np.nonzero(candidates)
        positions = board_points_in_world(self, in_use[slots], control.points[rows, None])[:, 0]
        order = np.lexsort((np.linalg.norm(positions - control.positions[rows], axis=1), rows))
        nearest = order[np.unique(rows[order], return_index=True)[1]]
        return rows[nearest], in_use[slots[nearest]], positions[nearest]

    def anchored_components(self, labels: Ints) -> list[int]:
        """Of the components that `labels` put the instances in, those whose pose the control points fix."""
        if (control := self.control_points) is None:
            return []
        rows, instances, _ = self.locate(control)
        components = labels[instances]
        return [
            label
            for label in np.unique(components).tolist()
            if control.fix_a_frame(rows[components == label])
        ]


def covisible_components(count: int, frames: Ints, nodes: Ints) -> Ints:
    """A label for each of `count` nodes, shared by those that frames join.

    Sightings are in order of frame.
    """
    same_frame = frames[1:] == frames[:-1]
    return connected_labels(count, nodes[1:][same_frame], nodes[:-1][same_frame])


def most_seen_component(labels: Ints, frames: Ints, nodes: Ints) -> int:
    """The label that is seen in the most frames, by sightings of `nodes` in `frames`."""
    return int(np.bincount(np.unique(frames * len(labels) + labels[nodes]) % len(labels)).argmax())


def main_component(observed: MapObservations, estimate: MapEstimate, trusted: Bools | None = None) -> Bools:
    """The instances that `trusted` ones alone join to the saved map, or else to the most seen component.

    With a survey, they are those in any component that it anchors. A few points anchor nothing once a board
    is left out, so with `trusted` the most seen component counts too.
    """
    anchored_only = trusted is None and estimate.control_points is not None
    trusted = np.ones(len(estimate.instances), bool) if trusted is None else trusted
    used = estimate.used[trusted[estimate.assigned[estimate.used]]]
    frames, instances = observed.sightings.frames[used], estimate.assigned[used]
    labels, is_main = covisible_components(len(trusted), frames, instances), frames < observed.main_frames
    if estimate.held.any():
        return np.isin(labels, labels[estimate.held & trusted]) & trusted
    kept = estimate.anchored_components(labels)
    if is_main.any() and not anchored_only:
        kept.append(most_seen_component(labels, frames[is_main], instances[is_main]))
    return np.isin(labels, kept) & trusted


def keep_connected(observed: MapObservations, estimate: MapEstimate) -> None:
    """Unassign the sightings outside the main component, and unpose the frames that are left without any."""
    used = estimate.used
    estimate.assigned[used[~main_component(observed, estimate)[estimate.assigned[used]]]] = -1
    estimate.world_from_rig[estimate.frame_counts(observed.sightings) == 0] = np.nan
