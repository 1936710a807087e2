"""The three stages, from no initial guess to a checked result."""

from dataclasses import dataclass, replace

import numpy as np

from p365_calib.mocap import checks
from p365_calib.mocap import session as timing
from p365_calib.mocap.chain import Chain, minimise
from p365_calib.mocap.initialisation import Points, from_board, procrustes
from p365_calib.mocap.pixels import Pixels, image_errors, lenses_of, pooled
from p365_calib.mocap.session import MocapSession, PairedSightings
from p365_calib.settings import MOCAP
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_core.sync.clock import Clock

_MOST_ROUNDS = 8
_KNEE, _GATE = 4.0, 6.0  # in typical errors: where a point counts for less, and a sighting for nothing
_LEAST_PIXELS = 1.0


@dataclass(frozen=True)
class Stage:
    name: str
    reprojection_rms_px: float
    iterations: int | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """`pairs` are those in use, with their `errors` in pixels. `variances` are of the chain's columns."""

    session: MocapSession
    chain: Chain
    clock: Clock
    lenses: list[Lens]
    pairs: PairedSightings
    errors: Floats
    variances: Floats
    stages: list[Stage]
    rejected: int

    def sigmas(self, block: int) -> tuple[float, float]:
        """A pose's uncertainty, in metres and radians, over all three axes."""
        turn, move = np.sqrt(self.variances[self.chain.columns([block])].reshape(2, 3).sum(1))
        return float(move), float(turn)


def solve(
    session: MocapSession,
    offset: float | None = None,
    body_from_board: Floats | None = None,
    refine_intrinsics: bool = False,
) -> Solution:
    """A given `body_from_board` is held, which is the paper's baseline."""
    free_board, free_clock, lenses = (
        body_from_board is None,
        timing.is_clock_free(session, offset),
        session.sequence.lenses,
    )
    if free_board:
        checks.check_turning([session.motion.trajectory().world_from_body])

    def start(points: Points) -> list[tuple[Chain, int | None]]:
        first = first_stage(session, points, body_from_board)
        return [(first, None), minimise(points.system, first, first.free_blocks(free_board))]

    def misfit(pairs: PairedSightings) -> float:
        points = Points.of(pairs)
        return float(np.median(points.errors(start(points)[1][0])))

    clock = timing.initial_clock(session, offset, misfit)
    pairs = session.pair(clock)
    checks.check_pairs(session, pairs, free_board)
    starts = start(Points.of(pairs))
    stages = [
        Stage(
            name,
            pooled(image_errors(pairs.sightings, lenses, chain.camera_from_board(pairs)), pairs.sightings),
            count,
        )
        for name, (chain, count) in zip(("procrustes", "points"), starts, strict=True)
    ]
    chain = starts[1][0]
    if refine_intrinsics:
        chain = replace(chain, intrinsics=tuple(np.array(lens.parameters) for lens in lenses))
    solution = third_stage(session, chain, clock, chain.free_blocks(free_board, free_clock))
    return replace(solution, stages=stages + solution.stages)


def first_stage(session: MocapSession, points: Points, body_from_board: Floats | None = None) -> Chain:
    cameras = len(session.sequence.cameras)
    if body_from_board is not None:
        return from_board(points, cameras, body_from_board)
    # A tracked board is near its body's origin. A fixed one is near the rig, wherever the world's origin is.
    mount = poses.invert(points.pairs.mount_from_body)[:, :3, 3].mean(0)
    return procrustes(points, cameras, np.zeros(3) if session.motion.board else mount)


def third_stage(session: MocapSession, chain: Chain, clock: Clock, free: list[int]) -> Solution:
    """Rounds of the solve, each with the poses of the latest clock and without the sightings that misfit."""
    given, iterations, last = session.sequence.lenses, 0, None
    for _ in range(_MOST_ROUNDS):
        pairs = session.pair(clock)
        errors = _errors(pairs, chain, given)
        typical = _typical(errors, pairs)
        used = errors <= np.maximum(_GATE * typical, _LEAST_PIXELS)
        checks.check_pairs(session, pairs[used], 0 in free)
        usual = float(np.median(errors))
        knee = max(_KNEE * float(typical.max()), _LEAST_PIXELS)
        pixels = Pixels(pairs[used], given, knee, max(usual, 1e-3), clock.drift)
        chain, count = minimise(pixels.system, chain, free)
        moved = abs(chain.shift[0]) + abs(chain.shift[1]) * np.abs(pairs.elapsed).max()
        iterations, clock, solved = iterations + count, clock.shifted(*chain.shift), chain
        chain = replace(chain, shift=(0.0, 0.0))
        if last and moved < MOCAP.clock_tolerance_s and last[0] == used.sum() and usual > 0.9 * last[1]:
            break
        last = used.sum(), usual
    errors = _errors(pixels.pairs, solved, given)
    stage = Stage("pixels", pooled(errors, pixels.pairs.sightings), iterations)
    lenses, variances = lenses_of(solved, given), pixels.variances(solved, free)
    return Solution(
        session, solved, clock, lenses, pixels.pairs, errors, variances, [stage], int((~used).sum())
    )


def _errors(pairs: PairedSightings, chain: Chain, given: list[Lens]) -> Floats:
    return image_errors(pairs.sightings, lenses_of(chain, given), chain.camera_from_board(pairs))


def _typical(errors: Floats, pairs: PairedSightings) -> Floats:
    """For each sighting, the median of its camera: cameras differ in focal length and in calibration."""
    cameras, typical = pairs.sightings.cameras, np.zeros(len(errors))
    for camera in np.unique(cameras):
        typical[cameras == camera] = np.median(errors[cameras == camera])
    return typical
