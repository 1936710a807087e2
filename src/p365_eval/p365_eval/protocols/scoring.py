"""Scoring one estimate: the steps that all protocols share.

`match_tracks` brings two tracks to one clock and one body frame, removes lost tracking and pairs the poses.
`score` then aligns the pairs, measures their errors and assembles the summary.
"""

from __future__ import annotations

from dataclasses import asdict, astuple, dataclass, replace
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps, select
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_eval.association import clocks
from p365_eval.association.pairing import (
    Pairs,
    dropout_poses,
    frozen_poses,
    mark_lost,
    row_stamps,
    time_coverage,
)
from p365_eval.flow.induced_flow import Flow, FlowScene, composite_score
from p365_eval.inputs import body_frames
from p365_eval.inputs.options import FITTED_ALIGNMENTS, RpeDelta, TimeRange
from p365_eval.inputs.reference import Reference
from p365_eval.metrics import pose_errors
from p365_eval.metrics.alignment import Alignment, body_rotation, warn_if_undetermined, warn_unless_level
from p365_eval.metrics.diagnoses import diagnose
from p365_eval.metrics.pose_errors import (
    ReferenceUncertainty,
    RelativeErrors,
    error_share,
    reference_uncertainty,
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
class Score:
    """The result of scoring one estimate. `summary` is what `p365 eval --json` prints.

    `position_errors` in metres and `rotation_errors` in radians have a value for each of `stamps`; the latter
    is None where a trajectory has no orientations. `aligned` are the pairs in the reference's world, and
    `reference` is the whole reference, moved to the estimate's body. `relative` has the RPE for each span.
    """

    summary: dict[str, Any]
    position_errors: Floats
    rotation_errors: Floats | None
    aligned: Pairs
    reference: Trajectory
    flow: Flow | None
    uncertainty: ReferenceUncertainty | None
    relative: list[RelativeErrors]

    @property
    def stamps(self) -> Ints:
        """Nanoseconds on the reference's clock."""
        return self.aligned.stamps

    @property
    def flows(self) -> Floats | None:
        """The mean induced flow in pixels. None without camera and depth."""
        return None if self.flow is None else self.flow.by_pose


@dataclass(frozen=True, eq=False)
class MatchedTracks:
    """Two tracks as they were paired, with the estimate's `frozen` poses counted as lost.

    `offset` is the nanoseconds that were added to the estimate's stamps. `coverage` is in per cent, and
    `lost_spans` (n, 2) are in seconds from the reference's first pose.
    """

    reference: Track
    estimate: Track
    pairs: Pairs
    offset: int
    frozen: int
    coverage: float
    lost_spans: Floats


def score(reference: Reference, estimate: Track, options: ScoringOptions) -> Score:
    """Score an estimate against the reference. Raises InputError or UnsolvableError."""
    protocol, kind = options.protocol, options.alignment
    frames = body_frames.find_frames(reference, estimate, options.estimate_frame, options.camera_frame)
    body, fps = frames.reference_from_body, reference.sequence.fps if reference.sequence else None
    matched = match_tracks(reference.track, estimate, options, body, fps)
    oriented = reference.track.has_orientation and estimate.has_orientation
    horizontal = reference.track.planar or estimate.planar or protocol.ignores_height(kind)

    pairs = matched.pairs
    fit = _fit_alignment(pairs, options)
    aligned = replace(pairs, estimate=fit.apply(pairs.estimate))
    distances = np.linalg.norm((aligned.estimate - aligned.reference)[:, : 3 - horizontal, 3], axis=1)
    angles = poses.angle(pose_errors.between(aligned.reference, aligned.estimate)) if oriented else None

    scene = _flow_scene(reference, estimate, frames, options, oriented)
    flow = None if scene is None else protocol.flow(scene, aligned.of_frame(frames.body_from_camera))
    uncertainty = reference_uncertainty(matched.reference.trajectory, pairs, scene, frames.body_from_camera)
    if uncertainty and (budget := reference.error_budget):
        uncertainty = pose_errors.with_error_budget(
            uncertainty, reference.track.trajectory, pairs, budget, "origin" if options.align_first else kind
        )
    relative = _relative_errors(matched, fit, options, oriented, horizontal)
    diagnoses = []
    if options.explain:
        diagnoses = diagnose(matched.reference, matched.estimate, pairs, matched.offset, body, kind == "sim3")

    summary: dict[str, Any] = {"format": 1, "protocol": protocol.name, "pairs": len(pairs)}
    if flow is not None:
        composite = composite_score(flow.auc, matched.coverage)
        summary |= {"iof": flow.iof, "flow_auc": flow.auc, "composite": composite}
    summary |= {"coverage": matched.coverage, "scale": fit.scale}
    weights = protocol.weights(pairs)
    summary |= _statistics_fields("ate_{}", distances, weights)
    summary["ate_rigid_rmse"] = _rigid_ate(pairs, options, horizontal) if kind == "sim3" else None
    summary |= _statistics_fields("rotation_{}_deg", None if angles is None else np.degrees(angles), weights)
    summary |= _rpe_fields(relative)
    if figures := protocol.figures(matched.reference, pairs, aligned):
        summary |= {name: figures[name] for name in protocol.headlines} | {protocol.name: figures}
    summary |= {
        "reference_error": uncertainty and _reference_error_fields(uncertainty, distances, angles),
        "alignment": _alignment_fields(pairs, fit, options, oriented),
        "time_range": options.time_range and list(astuple(options.time_range)),
        "horizontal_only": horizontal,
        **_context_fields(matched, protocol, frames, scene),
        "diagnoses": list(map(asdict, diagnoses)),
    }
    return Score(
        summary, distances, angles, aligned, matched.reference.trajectory, flow, uncertainty, relative
    )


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
    return MatchedTracks(reference, tracked, pairs, offset, int(frozen.sum()), coverage, by_time.lost)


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


def _fit_alignment(pairs: Pairs, options: ScoringOptions) -> Alignment:
    """The protocol's alignment, fitted to all the pairs or to the first few."""
    first, kind = pairs[: options.align_first], options.alignment
    try:
        fit = options.protocol.align(first, kind)
    except UnsolvableError as error:
        if len(first) == len(pairs):
            raise
        cause = str(error).partition(". Score")[0]
        raise UnsolvableError(f"in the first {len(first)} poses, {cause}. Raise --align-first.") from error
    if len(first) < len(pairs):
        warn_if_undetermined(first, fit, kind)
    if kind == "yaw":
        warn_unless_level(pairs.subsampled(SETTINGS.max_body_fit_pairs))
    return fit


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
            f"The reference repeats a pose and then leaps, as when its tracker drops out. "
            f"Those {dropouts.sum()} repeats are not scored against.",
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


def _flow_scene(
    reference: Reference,
    estimate: Track,
    frames: body_frames.BodyFrames,
    options: ScoringOptions,
    oriented: bool,
) -> FlowScene | None:
    """The lens and the depths, or None if flow cannot be computed."""
    scene = reference.flow_scene(frames.camera_name, options.protocol.first_depth_file_only)
    if scene is not None and not oriented:
        warn("no_flow", "There is no flow, because it needs orientations in both trajectories.")
        return None
    if scene is not None and options.camera_frame is None:
        body_frames.warn_unless_optical(estimate, options.estimate_frame)
    return scene


def _statistics_fields(
    name: str, values: Floats | None, weights: Floats | None = None
) -> dict[str, float | None]:
    """The statistics of errors, under keys made from the pattern `name`."""
    return {name.format(key): value for key, value in pose_errors.statistics(values, weights).items()}


def _rigid_ate(pairs: Pairs, options: ScoringOptions, horizontal: bool) -> float | None:
    """The RMS position error in metres after an SE(3) alignment, which hides no error of scale."""
    fit = options.protocol.align(pairs[: options.align_first], "se3")
    offsets = fit.moved(pairs.estimate[:, :3, 3]) - pairs.reference[:, :3, 3]
    distances = np.linalg.norm(offsets[:, : 3 - horizontal], axis=1)
    return pose_errors.statistics(distances, options.protocol.weights(pairs))["rmse"]


def _relative_errors(
    matched: MatchedTracks, fit: Alignment, options: ScoringOptions, oriented: bool, horizontal: bool
) -> list[RelativeErrors]:
    """The RPE over each span that was asked for, or else over the protocol's own."""
    if any(delta.unit == "s" for delta in options.rpe_deltas) and not matched.reference.timed:
        warn(
            "frames_as_seconds",
            "The stamps are frame numbers, so --rpe-delta takes each frame as one second.",
        )
    pairs, found = replace(matched.pairs, estimate=fit.joint.apply(matched.pairs.estimate)), []
    for delta in options.rpe_deltas or [options.protocol.delta(matched.reference, matched.pairs)]:
        spans = options.protocol.spans(pairs, delta)
        if not len(spans[0]):
            warn("no_rpe", f"There is no RPE, because no two pairs are {delta} apart.")
        found.append(pose_errors.rpe(pairs, delta, spans, oriented, horizontal))
    return found


def _rpe_fields(relative: list[RelativeErrors]) -> dict[str, Any]:
    """The summary's relative errors: those of the first span, and a list of all."""
    spans = [
        {
            **_statistics_fields("{}", each.translation),
            **_statistics_fields(
                "rotation_{}_deg", None if each.rotation is None else np.degrees(each.rotation)
            ),
            "delta": str(each.delta),
            "pairs": len(each.stamps),
        }
        for each in relative
    ]
    return {f"rpe_{key}": value for key, value in spans[0].items()} | {"rpe_spans": spans}


def _reference_error_fields(
    uncertainty: ReferenceUncertainty, distances: Floats, angles: Floats | None
) -> dict[str, Any]:
    """The summary of the reference's own error: its RMS, and its percentage of the squared errors measured.

    Those are the pairs' `distances` (n,) in metres and `angles` (n,) in radians.
    """
    return {
        "position_rms": pose_errors.statistics(uncertainty.position)["rmse"],
        "rotation_rms_deg": pose_errors.statistics(np.degrees(uncertainty.rotation))["rmse"],
        "ate_share": error_share(uncertainty.position, distances),
        "rotation_share": None if angles is None else error_share(uncertainty.rotation, angles),
        "iof": uncertainty.iof,
    }


def _alignment_fields(
    pairs: Pairs, fit: Alignment, options: ScoringOptions, oriented: bool
) -> dict[str, Any]:
    fitted = oriented and options.alignment in ("se3", "sim3")
    gap = np.degrees(poses.angle(fit.rotation.T @ fit.orientation))
    sample = pairs.subsampled(SETTINGS.max_body_fit_pairs)
    body = np.degrees(poses.angle(body_rotation(sample, fit))) if fitted and options.explain else None
    return {
        "kind": options.alignment,
        **poses.to_fields(poses.compose(fit.rotation, fit.translation)),
        "rotation_deg": float(np.degrees(poses.angle(fit.rotation))),
        "orientation_gap_deg": float(gap) if fitted and fit.orientation is not fit.rotation else None,
        "body_rotation_deg": None if body is None else float(body),
        "first": options.align_first,
    }


def _context_fields(
    matched: MatchedTracks, protocol: Protocol, frames: body_frames.BodyFrames, scene: FlowScene | None
) -> dict[str, Any]:
    """The summary's record of what was scored, and how."""
    body = {"from": frames.origin, **poses.to_fields(frames.reference_from_body)} if frames.origin else None
    camera = scene and {
        "model": scene.lens.model,
        "size": list(scene.lens.known_size),
        "focal": scene.lens.focal,
    }
    return {
        "pairing": protocol.pairing,
        "timed": matched.reference.timed,
        "time_offset": matched.offset / SECOND,
        "estimate_frame": body,
        "camera": camera,
        "depth_median": scene and float(np.median(scene.depths)),
        "reference": _track_fields(matched.reference),
        "estimate": _track_fields(matched.estimate) | {"frozen": matched.frozen},
        "lost_spans": matched.lost_spans.round(6).tolist(),
    }


def _track_fields(track: Track) -> dict[str, Any]:
    return {
        "source": track.source,
        "kind": track.kind,
        "poses": len(track.trajectory),
        "lost": len(track.lost),
    }
