"""From two tracks to pairs of poses: one clock, one body frame, and no lost tracking."""

import logging
from dataclasses import dataclass

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_eval import timing, tracking
from p365_eval.body_frames import moved
from p365_eval.pairing import Pairs
from p365_eval.protocols import Protocol

logger = logging.getLogger(__name__)

_LEAST_PAIRS = {"none": 1, "origin": 2, "se3": 3, "sim3": 3}
_FEW_PAIRS = 10
_KEYFRAME_GAPS = 0.1  # of the steps


@dataclass(frozen=True, eq=False)
class Match:
    """The tracks as they were paired, the estimate's frozen poses counted as lost. `offset` is in ns."""

    reference: Track
    estimate: Track
    pairs: Pairs
    offset: int
    frozen: int
    coverage: float
    lost_spans: Floats


def match(
    reference: Track,
    estimate: Track,
    protocol: Protocol,
    alignment: str,
    reference_from_body: Floats,
    time_offset: float | str,
    fps: float | None,
) -> Match:
    for track in (reference, estimate):
        _check_count(track, alignment)
    if not reference.has_orientation and reference_from_body[:3, 3].any():
        cause = "it has no orientations, so it cannot be moved to another body frame"
        raise InputError.at(reference.source, cause, "Leave out --estimate-frame.")
    reference, estimate = moved(protocol.prepare(reference), reference_from_body), protocol.prepare(estimate)
    given = None if time_offset == "auto" else timing.parse_offset(time_offset, estimate)
    by_row = protocol.rows_by_position and given == 0
    reference, estimate = timing.common_clock(reference, estimate, fps, by_row)
    offset = timing.automatic_offset(reference, estimate) if given is None else given
    estimate = timing.shifted(estimate, offset)
    timing.check_overlap(reference, estimate, offset)
    if not protocol.scores_frozen:
        reference = _without_dropouts(reference)
    frozen = tracking.frozen(estimate.trajectory, reference.trajectory, reference.timed)
    tracked = tracking.without(estimate, frozen)
    pairs = protocol.pair(reference, estimate if protocol.scores_frozen else tracked)
    _check_pairs(pairs, protocol, alignment, int(frozen.sum()))
    _warn_of_losses(estimate, protocol, int(frozen.sum()))
    by_time = tracking.coverage(reference, tracked)
    coverage = protocol.coverage(reference, pairs, by_time.percent)
    return Match(reference, tracked, pairs, offset, int(frozen.sum()), coverage, by_time.lost)


def _check_count(track: Track, alignment: str) -> None:
    count, least = len(track.trajectory), _LEAST_PAIRS[alignment]
    if not count:
        raise UnsolvableError(f"{track.source}: there is no valid pose, so there is nothing to score.")
    if count < least:
        raise UnsolvableError(
            f"{track.source}: too few poses ({count}); {alignment} alignment needs at least {least}. "
            "Score a longer run or, if both share one world frame, pass --align none."
        )


def _check_pairs(pairs: Pairs, protocol: Protocol, alignment: str, frozen: int) -> None:
    if len(pairs) < _LEAST_PAIRS[alignment]:
        fix = "Check the stamps, and the gaps in the reference."
        if frozen and not protocol.scores_frozen:
            fix = f"The estimate is frozen at {frozen} poses, which count as lost tracking."
        raise UnsolvableError(
            f"too few poses pair up ({len(pairs)}; {protocol.pairing}), and a score with alignment "
            f"{alignment} needs {_LEAST_PAIRS[alignment]}. {fix}"
        )
    if len(pairs) < _FEW_PAIRS and alignment in ("se3", "sim3"):
        logger.warning(f"Only {len(pairs)} poses pair up, so the alignment absorbs much of the error.")


def _without_dropouts(reference: Track) -> Track:
    held = tracking.held_then_jumped(reference.trajectory)
    if held.any():
        logger.warning(
            f"The reference repeats a pose and then leaps, as when its tracker drops out. "
            f"Those {held.sum()} repeats are not scored against."
        )
    return tracking.without(reference, held)


def _warn_of_losses(estimate: Track, protocol: Protocol, frozen: int) -> None:
    if frozen:
        fate = f"The {protocol.name} protocol scores them" if protocol.scores_frozen else "They count as lost"
        logger.warning(f"The estimate is frozen at {frozen} poses while the reference moves. {fate}.")
    rows = tracking.rows_of(estimate)
    if estimate.timed and len(rows) > 1 and (~gap_free_steps(rows)).mean() > _KEYFRAME_GAPS:
        logger.warning(
            f"The estimate's stamps are uneven, up to {np.diff(rows).max() / SECOND:.3g} s apart, like those "
            "of keyframes. Long steps count as lost tracking, so give a pose for every frame."
        )
    if protocol.needs_seconds and not estimate.timed:
        logger.warning(f"The {protocol.name} protocol needs times, so each frame is taken as one second.")
