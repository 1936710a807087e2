"""Bundle Rig PnP: one trajectory, one map, and a fixed transform for each camera.

The trajectory consists of the reference sequence's frames. An image taken between them has the pose of the
cubic through the four nearest, so its clock's offset and drift are unknowns like any other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.footage import SolvedSequence
from p365_calib.rig import SETTINGS
from p365_calib.rig.initialisation import KNOTS, Attachment, overlap
from p365_calib.rig.inputs import RulerMeasurement
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.sensors.rig import Camera
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Jacobian, Problem
from p365_gt.estimator.state import PoseGroup, State
from p365_gt.observations.sightings import concatenate

_STOP = StoppingRule(relative_tolerance=1e-6)
_UNSOLVABLE = "The motion does not determine the rig. Turn it about every axis, near to the boards."


@dataclass(frozen=True, eq=False)
class CubicPath:
    """A `RigPath` of n instants, each on the cubic through four of the state's frames, its `knots` (n, 4).

    `times` (n, 4) are the knots' seconds after the instant. Row `clocks` (n,) of the state's clocks delays
    the instant by its offset, and by its drift over `elapsed` (n,) seconds. The cubic interpolates the
    twists from the second knot to each of the four.
    """

    knots: Ints
    times: Floats
    clocks: Ints
    elapsed: Floats

    @classmethod
    def at_frames(cls, frames: Ints) -> CubicPath:
        """Instants that are exactly at these frames, on the reference clock, which is row 0."""
        count = len(frames)
        times = np.tile(np.arange(KNOTS) - 1.0, (count, 1))
        return cls(np.tile(frames[:, None], KNOTS), times, np.zeros(count, int), np.zeros(count))

    def followed_by(self, other: CubicPath) -> CubicPath:
        """This path's instants, and then the other's."""
        return CubicPath(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def poses(self, state: State, instants: Ints) -> Floats:
        """`world_from_rig` (m, 4, 4) at `instants` (m,)."""
        twists, weights = self._knot_twists(state), self._weights(state)
        from_second_knot = poses.exp((weights[:, :1] @ twists)[:, 0])
        return np.asarray((state.world_from_rig[self.knots[:, 1]] @ from_second_knot)[instants])

    def jacobians(self, state: State, instants: Ints, by_pose: Floats) -> list[Jacobian]:
        """The Jacobians by the four knots and by the clock, given `by_pose` (m, rows, 6)."""
        twists, weights = self._knot_twists(state), self._weights(state)
        blend, blend_rate = (weights @ twists).swapaxes(0, 1)
        inverse_right_jacobian = PoseGroup().local_jacobian
        by_blend = np.linalg.inv(inverse_right_jacobian(blend))
        by_knots = np.zeros((KNOTS, len(blend), 6, 6))
        by_knots[1] = poses.adjoint(poses.exp(-blend))
        for knot in (0, 2, 3):  # each of these twists depends on its own knot, and on the second
            by_twist = weights[:, 0, knot, None, None] * by_blend
            by_knots[knot] = by_twist @ inverse_right_jacobian(twists[:, knot])
            by_knots[1] -= by_twist @ inverse_right_jacobian(-twists[:, knot])
        by_clock = by_blend @ blend_rate[..., None] * self.elapsed[:, None, None] ** np.arange(2)
        jacobians = [
            Jacobian("world_from_rig", frames, by_pose @ by_knot[instants])
            for frames, by_knot in zip(self.knots[instants].T, by_knots, strict=True)
        ]
        return [*jacobians, Jacobian("clocks", self.clocks[instants], by_pose @ by_clock[instants])]

    def _knot_twists(self, state: State) -> Floats:
        """The twists (n, 4, 6) from the second knot to each."""
        world_from_knots = state.world_from_rig[self.knots]
        return poses.log(poses.invert(world_from_knots[:, 1:2]) @ world_from_knots)

    def _weights(self, state: State) -> Floats:
        """The knots' weights (n, 2, 4) in the cubic's value and slope, by inverting Vandermonde's matrix."""
        offsets, drifts = state.clocks[self.clocks].T
        times = self.times - (offsets + drifts * self.elapsed)[:, None]
        return np.asarray(np.linalg.inv(times[..., None] ** np.arange(KNOTS))[:, :2])


@dataclass(frozen=True)
class RigCamera:
    """A camera as its file gives it, and its row of the state's clocks, which corrects `offset` ns."""

    given: Camera
    clock: int = 0
    offset: int = 0


@dataclass(frozen=True, eq=False)
class RigBundle:
    """A solved bundle, with its cameras in the state's order."""

    solution: Solution[State]
    cameras: list[RigCamera]


def adjust_rig(
    reference: SolvedSequence, attachments: Sequence[Attachment], ruler: Mapping[str, RulerMeasurement]
) -> RigBundle:
    """Solve for the cameras' poses on the rig and their clocks, with the trajectory and the map."""
    bundle = _adjust(reference, attachments, ruler)
    shifts = (bundle.solution.state.clocks[1:, 0] * SECOND).round().astype(int).tolist()
    if max(map(abs, shifts), default=0) <= median_step(reference.sequence.stamps) / 2:
        return bundle
    # The offsets changed so much that the images lie between other frames, so the knots are chosen again.
    shifted = [
        replace(each, timing=replace(each.timing, offset=each.timing.offset + shift))
        for each, shift in zip(attachments, shifts, strict=True)
    ]
    return _adjust(reference, shifted, ruler)


def _adjust(
    reference: SolvedSequence, attachments: Sequence[Attachment], ruler: Mapping[str, RulerMeasurement]
) -> RigBundle:
    overlaps = []
    for attachment in attachments:
        frames, knots = overlap(reference, attachment.other, attachment.timing)
        chosen = subsample(len(frames), SETTINGS.max_frames)
        overlaps.append((frames[chosen], knots[chosen]))
    own_frames = reference.frames[subsample(len(reference.frames), SETTINGS.max_frames)]
    kept = np.unique(np.concatenate([own_frames, *(knots.ravel() for _, knots in overlaps)]))
    factors, state = reference.at_frames(kept)
    path, board_rows = CubicPath.at_frames(np.arange(len(kept))), dict(reference.unique_instances)
    cameras = [RigCamera(camera) for camera in reference.given.cameras]

    for clock, (attachment, (frames, knots)) in enumerate(zip(attachments, overlaps, strict=True), 1):
        other, timing = attachment.other.given, attachment.timing
        part = CubicPath.at_frames(np.searchsorted(kept, knots[:, 0]))
        if not timing.simultaneous:
            stamps = other.stamps[frames] + timing.offset
            times = (reference.sequence.stamps[knots] - stamps[:, None]) / SECOND
            elapsed = (stamps - stamps[len(stamps) // 2]) / SECOND
            part = CubicPath(np.searchsorted(kept, knots), times, np.full(len(frames), clock), elapsed)
        factors, state = _attach(factors, state, attachment, frames, len(path.knots), board_rows)
        path = path.followed_by(part)
        cameras += [RigCamera(camera, int(part.clocks[0]), timing.offset) for camera in other.cameras]

    state = replace(state, clocks=np.zeros((1 + len(attachments), 2)))
    measured = {
        index: ruler[each.given.name] for index, each in enumerate(cameras) if each.given.name in ruler
    }
    return RigBundle(solve(_problem(reference, replace(factors, path=path), state, measured), _STOP), cameras)


def _attach(
    factors: BoardFactors,
    state: State,
    attachment: Attachment,
    frames: Ints,
    first_instant: int,
    board_rows: dict[int, int],
) -> tuple[BoardFactors, State]:
    """Append another sequence's cameras, its boards, and its sightings in `frames`.

    `board_rows` has the state's row of each board that is mapped already. Sightings of such a board use
    that row, and new boards are added to it.
    """
    added, own = attachment.other.at_frames(frames)
    rows = len(state.world_from_board) + np.arange(len(own.world_from_board))
    for board, row in attachment.other.unique_instances.items():
        rows[row] = board_rows.setdefault(board, rows[row])
    renumbered = replace(added.sightings, cameras=added.sightings.cameras + len(state.lenses))
    sightings = concatenate([factors.sightings, renumbered])
    assert factors.shutter is not None and added.shutter is not None
    rates = added.shutter.rig_rates(own) @ poses.adjoint(attachment.rig_from_other).T
    shutter = RollingShutter(
        np.concatenate([factors.shutter.rig_rates(state), rates]),
        np.append(factors.shutter.sideways, added.shutter.sideways),
    )
    factors = BoardFactors(
        sightings,
        np.arange(len(sightings)),
        np.append(factors.frames, first_instant + added.frames),
        np.append(factors.boards, rows[added.boards]),
        np.append(factors.sigmas, added.sigmas),
        shutter=shutter,
    )
    world_from_board = attachment.world_from_other_map @ own.world_from_board
    return factors, replace(
        state,
        world_from_board=np.concatenate([state.world_from_board, world_from_board]),
        lenses=[*state.lenses, *own.lenses],
        readouts=np.append(state.readouts, own.readouts),
        rig_from_camera=np.concatenate(
            [state.rig_from_camera, attachment.rig_from_other @ own.rig_from_camera]
        ),
    )


def _problem(
    reference: SolvedSequence, factors: BoardFactors, state: State, measured: Mapping[int, RulerMeasurement]
) -> Problem[State]:
    """The gauge is fixed by the first camera and its clock, and by a saved map or the most sighted board."""
    counts = np.bincount(factors.boards, minlength=len(state.world_from_board))
    held = np.isin(np.arange(len(counts)), np.flatnonzero(reference.solved.estimate.held))
    if not counts[held].any():
        held[counts.argmax()] = True
    free = {
        "world_from_rig": np.ones(len(state.world_from_rig), bool),
        "world_from_board": ~held & (counts > 0),
        "rig_from_camera": np.arange(len(state.lenses)) > 0,
        "clocks": np.arange(len(state.clocks)) > 0,
    }
    families = [
        factors,
        PriorFactors.around("clocks", state.clocks, (SETTINGS.offset_sigma_s, SETTINGS.drift_sigma)),
    ]
    for camera, ruler in measured.items():
        mean = state.rig_from_camera.copy()
        mean[camera, :3, 3] = ruler.position
        sigmas = np.repeat([np.inf, ruler.sigma], 3)  # a ruler says nothing of the rotation
        families.append(PriorFactors.around("rig_from_camera", mean, sigmas, np.array([camera])))
    return Problem(state, free, families, _UNSOLVABLE)
