"""Bundle Rig PnP: one trajectory, one map, and a fixed transform for each camera.

The trajectory is the main track's frames. An image taken between them sees from the cubic through the four
nearest, so its clock's offset and drift are unknowns like any other.

MERGED: How well each camera is placed.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.footage import SolvedSequence, evenly
from p365_calib.optics.bundle import Fit, Unknowns, adjust, folds, jackknife, without_each
from p365_calib.optics.model import Instants, State, Views
from p365_calib.results import camera_residuals, residual_rms
from p365_calib.rig.initialisation import Link, Timing, overlap, sole_places
from p365_calib.rig.inputs import RulerMeasurement
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import UnsolvableError
from p365_gt.observations.sightings import concatenate
from p365_gt.results.residuals import Residuals

_MOST_FRAMES = 250  # of each track
_CLOCK_SIGMAS = np.array([0.1, 1e-4])  # seconds from the first guess, and a quartz clock's drift


@dataclass(frozen=True, eq=False)
class Joint:
    """For each camera: its name, its row of the state's clocks, and the offset that this row adds to."""

    fit: Fit
    names: list[str]
    clocks: list[int]
    offsets: list[int]


def solve_jointly(
    main: SolvedSequence, links: Sequence[Link], ruler: Mapping[str, RulerMeasurement]
) -> Joint:
    joint = _solve(main, links, ruler)
    shifts = (joint.fit.state.clocks[1:, 0] * SECOND).round().astype(int).tolist()
    if max(map(abs, shifts), default=0) <= median_step(main.sequence.stamps) / 2:
        return joint
    # The images now lie among other frames.
    timings = (Timing(k.timing.offset + s, k.timing.together) for k, s in zip(links, shifts, strict=True))
    return _solve(main, [replace(k, timing=t) for k, t in zip(links, timings, strict=True)], ruler)


def _solve(main: SolvedSequence, links: Sequence[Link], ruler: Mapping[str, RulerMeasurement]) -> Joint:
    overlaps = []
    for link in links:
        frames, knots = overlap(main, link.track, link.timing)
        chosen = evenly(np.arange(len(frames)), _MOST_FRAMES)
        overlaps.append((frames[chosen], knots[chosen]))
    kept = np.unique(np.concatenate([evenly(main.frames, _MOST_FRAMES), *(k.ravel() for _, k in overlaps)]))
    views, state = main.part(kept)
    known = sole_places(main)
    names = [camera.name for camera in main.sequence.cameras]
    clocks, offsets = [0] * len(names), [0] * len(names)
    for clock, (link, (frames, knots)) in enumerate(zip(links, overlaps, strict=True), 1):
        instants = Instants.at_frames(np.searchsorted(kept, knots[:, 0]))
        if not link.timing.together:
            stamps = link.track.sequence.stamps[frames] + link.timing.offset
            times, elapsed = main.sequence.stamps[knots] - stamps[:, None], stamps - stamps[len(stamps) // 2]
            instants = Instants(
                np.searchsorted(kept, knots), times / SECOND, np.full(len(frames), clock), elapsed / SECOND
            )
        views, state = _with(views, state, link, frames, instants, known)
        own = [camera.name for camera in link.track.sequence.cameras]
        names, clocks = names + own, clocks + [int(instants.clocks[0])] * len(own)
        offsets += [link.timing.offset] * len(own)
    measured = {index: ruler[name] for index, name in enumerate(names) if name in ruler}
    return Joint(adjust(views, state, _unknowns(main, views, state, measured)), names, clocks, offsets)


def _with(
    views: Views, state: State, link: Link, frames: Ints, instants: Instants, known: dict[int, int]
) -> tuple[Views, State]:
    """Add a track. Its boards become the `known` places where there are such, and otherwise join them."""
    added, own = link.track.part(frames)
    places = len(state.world_from_place) + np.arange(len(own.world_from_place))
    for board, place in sole_places(link.track).items():
        places[place] = known.setdefault(board, places[place])
    seen = added.sightings
    seen = replace(seen, frames=seen.frames + len(views.instants), cameras=seen.cameras + len(state.lenses))
    views = Views(
        concatenate([views.sightings, seen]),
        np.concatenate([views.sigmas, added.sigmas]),
        np.concatenate([views.places, places[added.places]]),
        views.instants + instants,
    )
    return views, State(
        state.lenses + own.lenses,
        np.concatenate([state.rig_from_camera, link.rig_from_own @ own.rig_from_camera]),
        state.world_from_frame,
        np.concatenate([state.world_from_place, link.world_from_own @ own.world_from_place]),
        np.vstack([state.clocks, np.zeros(2)]),
    )


def _unknowns(
    main: SolvedSequence, views: Views, state: State, measured: Mapping[int, RulerMeasurement]
) -> Unknowns:
    columns, counts = state.columns, np.bincount(views.places, minlength=len(state.world_from_place))
    held = np.isin(np.arange(len(counts)), np.flatnonzero(main.solved.estimate.held))
    if not counts[held].any():
        held[counts.argmax()] = True
    free = np.zeros(columns.size, bool)
    for part in (columns.places[~held & (counts > 0)], columns.cameras[1:], columns.clocks[1:]):
        free[part] = True

    def prior(now: State) -> tuple[Floats, Floats]:
        identity = np.eye(columns.size)
        errors = [(now.clocks / _CLOCK_SIGMAS).ravel()]
        rows = [(identity[columns.clocks] / _CLOCK_SIGMAS[:, None]).reshape(-1, columns.size)]
        for camera, given in measured.items():
            pose = now.rig_from_camera[camera]
            errors.append((pose[:3, 3] - given.position) / given.sigma)
            rows.append(pose[:3, :3] @ identity[columns.cameras[camera, 3:]] / given.sigma)
        return np.concatenate(errors), np.vstack(rows)

    return Unknowns(free, prior)


log = logging.getLogger(__name__)

_GOOD_SIGMAS, _MOST_SIGMAS = (np.radians(0.1), 0.002), (np.radians(1), 0.025)
_GOOD_MISFIT, _MOST_MISFIT = 1.0, 3.0  # px that the rig adds to a camera's own error


@dataclass(frozen=True, eq=False)
class Placed:
    """Standard deviations are along the worst axis, and the larger of the bundle's and the jackknife's.

    `offset` seconds take the camera's stamps to the first camera's clock, halfway through their overlap.
    `alone_rms` is the error of the camera when it is solved without the others.
    """

    rig_from_camera: Floats
    rotation_sigma: float
    position_sigma: float
    offset: float
    offset_sigma: float
    drift: float
    sightings: int
    errors: Residuals
    alone_rms: float


def judge(
    joint: Joint, alone: Mapping[str, SolvedSequence], ruler: Mapping[str, RulerMeasurement]
) -> dict[str, Placed]:
    """Raises UnsolvableError for a camera that the motion does not place, or that is loose."""
    fit, found = joint.fit, {}
    state, views, columns = fit.state, fit.views, fit.state.columns
    others = without_each(fit, folds(views.instants.knots[views.sightings.frames, 1]), 2)
    for index, name in enumerate(joint.names):
        pose, clock = state.rig_from_camera[index], joint.clocks[index]
        twists = poses.log(poses.invert(pose) @ np.array([other.rig_from_camera[index] for other in others]))
        offsets = np.array([other.clocks[clock, :1] for other in others])
        parts = zip(
            (twists[:, :3], twists[:, 3:], offsets),
            (*columns.cameras[index].reshape(2, 3), columns.clocks[clock, :1]),
            strict=True,
        )
        rotation, position, offset = (
            max(_worst(jackknife(values)), _worst(fit.covariance[np.ix_(where, where)]))
            for values, where in parts
        )
        found[name] = Placed(
            pose,
            rotation,
            position,
            joint.offsets[index] / SECOND + float(state.clocks[clock, 0]),
            offset,
            float(state.clocks[clock, 1]),
            int((views.sightings.cameras == index).sum()),
            camera_residuals(views, state, index),
            residual_rms([camera_residuals(*alone[name].part(evenly(alone[name].frames, 200)))]),
        )
    for name, placed in found.items():
        _check_fit(name, placed)
    for name, placed in found.items():
        _check_sigmas(name, placed, ruler.get(name))
    return found


def _worst(covariance: Floats) -> float:
    return float(np.sqrt(np.abs(np.linalg.eigvalsh(covariance)).max()))


def _check_fit(name: str, placed: Placed) -> None:
    error = residual_rms([placed.errors]) if placed.sightings else np.inf
    misfit = np.sqrt(max(error**2 - placed.alone_rms**2, 0))
    text = (
        f"{name} fits the boards to {placed.alone_rms:.2f} px alone, but to {error:.2f} px on the rig. Check "
        "that the mount is rigid, stabilisation is off, the lenses are calibrated, and no board was printed "
        "twice."
    )
    if not misfit < _MOST_MISFIT:
        raise UnsolvableError(text)
    if misfit > max(_GOOD_MISFIT, 1.5 * placed.alone_rms):
        log.warning("%s", text)


def _check_sigmas(name: str, placed: Placed, ruler: RulerMeasurement | None) -> None:
    sigmas = np.array([placed.rotation_sigma, placed.position_sigma])
    text = (
        f"{name} is placed only to {1000 * sigmas[1]:.1f} mm and {np.degrees(sigmas[0]):.2f} degrees. Film "
        "nearer to the boards, and turn the rig about every axis at a changing speed."
    )
    if not (sigmas < _MOST_SIGMAS).all():
        raise UnsolvableError(text if ruler else f"{text} Or measure its position, and give --ruler.")
    if (sigmas > _GOOD_SIGMAS).any():
        log.warning("%s", text)
    gap = float(np.linalg.norm(placed.rig_from_camera[:3, 3] - ruler.position)) if ruler else 0.0
    if ruler and gap > 4 * ruler.sigma:
        log.warning(
            f"{name} is {1000 * gap:.0f} mm from where the ruler has it. Check the ruler's axes (x right, "
            "y down, z forward, from the first camera) and the boards' printed size."
        )
