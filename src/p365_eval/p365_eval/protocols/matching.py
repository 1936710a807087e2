"""The first half of a score: two tracks are brought to one clock and one body frame, and paired.

Lost tracking is removed on the way, and the estimate's leaps are found, since resets may have to be joined.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps, select
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_eval.inputs import body_frames
from p365_eval.inputs.options import FITTED_ALIGNMENTS, RpeDelta, TimeRange
from p365_eval.metrics import clocks, leaps
from p365_eval.metrics.leaps import Leap, StepErrors
from p365_eval.metrics.pairing import (
    Pairs,
    dropout_poses,
    frozen_poses,
    mark_lost,
    row_stamps,
    time_coverage,
    without_placeholder,
)
from p365_eval.protocols.protocol import Protocol

_MIN_PAIRS = {"none": 1, "origin": 2, "yaw": 2, "se3": 3, "sim3": 3}  # by kind of alignment


@dataclass(frozen=True)
class ScoringSettings:
    """Thresholds of the shared steps."""

    # With fewer pairs, a fitted alignment absorbs much of the error, and the user is warned.
    few_pairs: int = 10
    # An estimate in which a larger share of the steps are gaps probably holds only keyframes.
    max_gap_share: float = 0.1
    # The residual rotation between the bodies is fitted to at most this many pairs.
    max_body_fit_pairs: int = 1000


SETTINGS = ScoringSettings()


@dataclass(frozen=True, eq=False)
class ScoringOptions:
    """The user's choices for a score, checked. They are those of `evaluate`.

    Without `explain` the figures are the same, but no mistakes or events are looked for.
    """

    protocol: Protocol
    alignment: str
    estimate_frame: body_frames.FrameSpec | None = None
    camera_frame: body_frames.FrameSpec | None = None
    time_offset: float | str = 0.0
    rpe_deltas: tuple[RpeDelta, ...] = ()
    align_first: int | None = None
    time_range: TimeRange | None = None
    join_resets: bool = False
    explain: bool = True


@dataclass(frozen=True, eq=False)
class MatchedTracks:
    """Two tracks as they were paired, with the estimate's `frozen` poses counted as lost.

    `offset` is the nanoseconds that were added to the estimate's stamps. `coverage` is in per cent, and
    `lost_spans` (n, 2) are in seconds from the reference's first pose. `step_errors` and `leaps` are from
    before any reset was joined, and are empty unless they were looked for.
    """

    reference: Track
    estimate: Track
    pairs: Pairs
    offset: int
    frozen: int
    coverage: float
    lost_spans: Floats
    step_errors: StepErrors | None = None
    leaps: tuple[Leap, ...] = ()


def match_tracks(
    reference: Track, estimate: Track, options: ScoringOptions, reference_from_body: Floats, fps: float | None
) -> MatchedTracks:
    """Pair two tracks, after moving the reference to the estimate's body and the estimate to its clock.

    `fps` is the rate of a reference that has only frame numbers.
    """
    protocol, alignment, time_offset = options.protocol, options.alignment, options.time_offset
    for track in (reference, estimate):
        _check_count(track, alignment)
        if protocol.needs_orientations and not track.has_orientation:
            cause = f"it has no orientations, which the {protocol.name} protocol needs"
            raise InputError.at(track.source, cause, "Use the default protocol.")
    if not protocol.scores_frozen:
        reference = without_placeholder(reference, estimate, "reference")
        estimate = without_placeholder(estimate, reference, "estimate")
    if not reference.has_orientation and reference_from_body[:3, 3].any():
        cause = "it has no orientations, so it cannot be moved to another body frame"
        raise InputError.at(reference.source, cause, "Leave out --estimate-frame.")
    reference = body_frames.change_body(protocol.prepare(reference), reference_from_body)
    estimate = protocol.prepare(estimate)
    given = None if time_offset == "auto" else clocks.parse_offset(time_offset, estimate)
    by_row = protocol.rows_by_position and given == 0
    reference, estimate = clocks.common_clock(reference, estimate, fps, by_row)
    offset = clocks.automatic_offset(reference, estimate) if given is None else given
    estimate = clocks.shifted(estimate, offset)
    clocks.check_overlap(reference, estimate, offset)
    if options.time_range:
        reference, estimate = _within(options.time_range, reference, estimate)
    if not protocol.scores_frozen:
        reference = _without_dropouts(reference)
    frozen = frozen_poses(estimate.trajectory, reference.trajectory, reference.timed)
    tracked = mark_lost(estimate, frozen)
    pairs = protocol.pair(reference, estimate if protocol.scores_frozen else tracked)
    _check_pairs(pairs, protocol, alignment, int(frozen.sum()))
    _warn_of_losses(estimate, protocol, int(frozen.sum()))
    by_time = time_coverage(reference, tracked)
    coverage = protocol.coverage(reference, pairs, by_time.percent)
    matched = MatchedTracks(reference, tracked, pairs, offset, int(frozen.sum()), coverage, by_time.lost)
    return _with_leaps(matched, options) if options.explain or options.join_resets else matched


def _with_leaps(matched: MatchedTracks, options: ScoringOptions) -> MatchedTracks:
    """Find the leaps, by the default protocol's pairing, and join the resets if that is asked for."""
    reference, estimate, protocol = matched.reference, matched.estimate, options.protocol
    pairs = matched.pairs if protocol.pairing == Protocol.pairing and not matched.frozen else None
    pairs = pairs or Protocol().pair(reference, estimate)
    if len(pairs) < leaps.SETTINGS.min_pairs:
        return matched
    oriented = all(track.has_orientation and not track.planar for track in (reference, estimate))
    errors, path = StepErrors.of(pairs, oriented), estimate.trajectory
    found = leaps.find_leaps(errors, reference.trajectory, path, estimate.new_worlds)
    matched = replace(matched, step_errors=errors, leaps=tuple(found))
    if not options.join_resets or all(leap.kind != "reset" for leap in found):
        return matched
    joined = Trajectory(path.stamps, leaps.join_resets(path.stamps, path.world_from_body, found))
    estimate = replace(estimate, trajectory=joined, repeats=None)
    return replace(matched, estimate=estimate, pairs=protocol.pair(reference, estimate))


def _within(time_range: TimeRange, reference: Track, estimate: Track) -> tuple[Track, Track]:
    """Both tracks, which are on one clock, as if their files held only this range of time."""
    stamps = reference.trajectory.stamps
    origin, length = int(stamps[0]), int(np.ptp(stamps)) / SECOND

    def inside(stamps: Ints) -> Bools:
        seconds = (stamps - origin) / SECOND
        return np.asarray((seconds >= time_range.start) & (seconds <= (time_range.end or np.inf)))

    def cut(track: Track) -> Track:
        whole, repeats = track.trajectory, track.repeats
        if not inside(whole.stamps).any():
            raise UnsolvableError(f"{track.source}: there is no pose within --time-range.")
        kept = None if repeats is None else select(repeats, inside(repeats.stamps))
        lost = track.lost[inside(track.lost)]
        return replace(track, trajectory=select(whole, inside(whole.stamps)), lost=lost, repeats=kept)

    if time_range.start > length:
        cause = f"it starts at {time_range.start:g} s, and the reference lasts only {length:g} s"
        raise InputError.at("--time-range", cause, "Count from the reference's first pose.")
    return cut(reference), cut(estimate)


def _check_count(track: Track, alignment: str) -> None:
    count, minimum = len(track.trajectory), _MIN_PAIRS[alignment]
    if not count:
        raise UnsolvableError(f"{track.source}: there is no valid pose, so there is nothing to score.")
    if count < minimum:
        raise UnsolvableError(
            f"{track.source}: too few poses ({count}); {alignment} alignment needs at least {minimum}. "
            "Score a longer run or, if both share one world frame, pass --align none."
        )


def _check_pairs(pairs: Pairs, protocol: Protocol, alignment: str, frozen: int) -> None:
    if len(pairs) < _MIN_PAIRS[alignment]:
        fix = "Check the stamps, and the gaps in the reference."
        if frozen and not protocol.scores_frozen:
            fix = f"The estimate is frozen at {frozen} poses, which count as lost tracking."
        raise UnsolvableError(
            f"too few poses pair up ({len(pairs)}; {protocol.pairing}), and a score with alignment "
            f"{alignment} needs {_MIN_PAIRS[alignment]}. {fix}"
        )
    if len(pairs) < SETTINGS.few_pairs and alignment in FITTED_ALIGNMENTS:
        warn("few_pairs", f"Only {len(pairs)} poses pair up, so the alignment absorbs much of the error.")


def _without_dropouts(reference: Track) -> Track:
    """The reference with the poses that its tracker only repeated counted as lost."""
    dropouts = dropout_poses(reference.trajectory)
    if dropouts.any():
        warn(
            "reference_dropout",
            "The reference leaps to the origin, or repeats a pose and then leaps, as when its tracker drops "
            f"out. Those {dropouts.sum()} poses are not scored against.",
        )
    return mark_lost(reference, dropouts)


def _warn_of_losses(estimate: Track, protocol: Protocol, frozen: int) -> None:
    if frozen:
        treatment = (
            f"The {protocol.name} protocol scores them" if protocol.scores_frozen else "They count as lost"
        )
        warn(
            "estimate_frozen",
            f"The estimate is frozen at {frozen} poses while the reference moves. {treatment}.",
        )
    rows = row_stamps(estimate)
    if estimate.timed and len(rows) > 1 and (~gap_free_steps(rows)).mean() > SETTINGS.max_gap_share:
        warn(
            "keyframes_only",
            f"The estimate's stamps are uneven, up to {np.diff(rows).max() / SECOND:.3g} s apart, like those "
            "of keyframes. Long steps count as lost tracking, so give a pose for every frame.",
        )
    if protocol.needs_seconds and not estimate.timed:
        warn(
            "frames_as_seconds",
            f"The {protocol.name} protocol needs times, so each frame is taken as one second.",
        )
