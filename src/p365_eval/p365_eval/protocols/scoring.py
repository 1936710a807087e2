"""From two tracks to pairs of poses: one clock, one body frame, and no lost tracking.

MERGED: Scoring one estimate: the steps that all protocols share.
"""

from __future__ import annotations

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_eval.association import clocks
from p365_eval.association import coverage as tracking
from p365_eval.association.pairing import Pairs
from p365_eval.flow.induced_flow import Flow, FlowScene
from p365_eval.inputs import body_frames
from p365_eval.inputs.body_frames import moved
from p365_eval.inputs.options import Delta
from p365_eval.inputs.reference import Reference
from p365_eval.metrics import pose_errors
from p365_eval.metrics import uncertainty as reference_share
from p365_eval.metrics.alignment import Alignment, body_rotation
from p365_eval.metrics.diagnoses import diagnose
from p365_eval.metrics.uncertainty import Uncertainty
from p365_eval.protocols.default import Protocol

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
    given = None if time_offset == "auto" else clocks.parse_offset(time_offset, estimate)
    by_row = protocol.rows_by_position and given == 0
    reference, estimate = clocks.common_clock(reference, estimate, fps, by_row)
    offset = clocks.automatic_offset(reference, estimate) if given is None else given
    estimate = clocks.shifted(estimate, offset)
    clocks.check_overlap(reference, estimate, offset)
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
    rows = tracking.row_stamps(estimate)
    if estimate.timed and len(rows) > 1 and (~gap_free_steps(rows)).mean() > _KEYFRAME_GAPS:
        logger.warning(
            f"The estimate's stamps are uneven, up to {np.diff(rows).max() / SECOND:.3g} s apart, like those "
            "of keyframes. Long steps count as lost tracking, so give a pose for every frame."
        )
    if protocol.needs_seconds and not estimate.timed:
        logger.warning(f"The {protocol.name} protocol needs times, so each frame is taken as one second.")


_BODY_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class Settings:
    protocol: Protocol
    alignment: str
    estimate_frame: body_frames.Frame | None = None
    camera_frame: body_frames.Frame | None = None
    time_offset: float | str = 0.0
    rpe_delta: Delta | None = None


def score(reference: Reference, estimate: Track, settings: Settings) -> Score:
    protocol, kind = settings.protocol, settings.alignment
    frames = body_frames.find_frames(reference, estimate, settings.estimate_frame, settings.camera_frame)
    body, fps = frames.reference_from_body, reference.sequence.fps if reference.sequence else None
    matched = match(reference.track, estimate, protocol, kind, body, settings.time_offset, fps)
    oriented = reference.track.has_orientation and estimate.has_orientation
    flat = reference.track.planar or estimate.planar or protocol.ignores_height(kind)

    pairs = matched.pairs
    fit = protocol.align(pairs, kind)
    aligned = replace(pairs, estimate=fit.apply(pairs.estimate))
    distances = np.linalg.norm((aligned.estimate - aligned.reference)[:, : 3 - flat, 3], axis=1)
    angles = poses.angle(pose_errors.between(aligned.reference, aligned.estimate)) if oriented else None

    view = _view(reference, estimate, frames, settings, oriented)
    flow = None if view is None else protocol.flow(view, _cameras(aligned, frames.body_from_camera))
    own = reference_share.uncertainty(matched.reference.trajectory, pairs, view, frames.body_from_camera)
    diagnoses = diagnose(matched.reference, matched.estimate, pairs, matched.offset, body, kind == "sim3")

    summary: dict[str, Any] = {"format": 1, "protocol": protocol.name, "pairs": len(pairs)}
    if flow is not None:
        composite = 2 * flow.auc * matched.coverage / (flow.auc + matched.coverage or 1)
        summary |= {"iof": flow.iof, "flow_auc": flow.auc, "composite": composite}
    summary |= {"coverage": matched.coverage, "scale": fit.scale}
    summary |= _named("ate_{}", distances, protocol.weights(pairs))
    summary |= _named(
        "rotation_{}_deg", None if angles is None else np.degrees(angles), protocol.weights(pairs)
    )
    summary |= _relative(matched, fit, settings, oriented, flat)
    if figures := protocol.figures(matched.reference, pairs, aligned):
        summary[protocol.name] = figures
    summary |= {
        "reference_error": None if own is None else _own_error(own, distances, angles),
        "alignment": _alignment(pairs, fit, kind, oriented),
        "horizontal_only": flat,
        **_circumstances(matched, protocol, frames, view),
        "diagnoses": list(map(asdict, diagnoses)),
    }
    return Score(summary, distances, angles, aligned, matched.reference.trajectory, flow, own)


def _view(
    reference: Reference, estimate: Track, frames: body_frames.Frames, settings: Settings, oriented: bool
) -> FlowScene | None:
    view = reference.view(frames.camera_name, settings.protocol.first_depth_file_only)
    if view is not None and not oriented:
        logger.warning("There is no flow, because it needs orientations in both trajectories.")
        return None
    if view is not None and settings.camera_frame is None:
        body_frames.warn_unless_optical(estimate, settings.estimate_frame)
    return view


def _cameras(bodies: Pairs, body_from_camera: Floats) -> Pairs:
    return Pairs(bodies.stamps, bodies.reference @ body_from_camera, bodies.estimate @ body_from_camera)


def _named(name: str, values: Floats | None, weights: Floats | None = None) -> dict[str, float | None]:
    return {name.format(key): value for key, value in pose_errors.statistics(values, weights).items()}


def _relative(
    matched: Match, fit: Alignment, settings: Settings, oriented: bool, flat: bool
) -> dict[str, Any]:
    """Of the alignment only the scale matters, unless steps have to be compared along the world's axes."""
    delta = settings.rpe_delta or settings.protocol.delta(matched.reference, matched.pairs)
    if settings.rpe_delta and delta.unit == "s" and not matched.reference.timed:
        logger.warning("The stamps are frame numbers, so --rpe-delta takes each frame as one second.")
    pairs = replace(matched.pairs, estimate=fit.joint.apply(matched.pairs.estimate))
    starts, ends = settings.protocol.spans(pairs, delta)
    if not len(starts):
        logger.warning(f"There is no RPE, because no two pairs are {delta} apart.")
    errors = pose_errors.relative_errors(pairs, starts, ends)
    offsets = (pairs.estimate - pairs.reference)[:, : 3 - flat, 3]
    misses = errors[:, :3, 3] if oriented and not flat else offsets[ends] - offsets[starts]
    return {
        **_named("rpe_{}", np.linalg.norm(misses, axis=1)),
        **_named("rpe_rotation_{}_deg", np.degrees(poses.angle(errors)) if oriented else None),
        "rpe_delta": str(delta),
        "rpe_pairs": len(starts),
    }


def _own_error(own: reference_share.Uncertainty, distances: Floats, angles: Floats | None) -> dict[str, Any]:
    return {
        "position_rms": pose_errors.statistics(own.position)["rmse"],
        "rotation_rms_deg": pose_errors.statistics(np.degrees(own.rotation))["rmse"],
        "ate_share": reference_share.share(own.position, distances),
        "rotation_share": None if angles is None else reference_share.share(own.rotation, angles),
        "iof": own.iof,
    }


def _alignment(pairs: Pairs, fit: Alignment, kind: str, oriented: bool) -> dict[str, Any]:
    fitted = oriented and kind in ("se3", "sim3")
    gap = np.degrees(poses.angle(fit.rotation.T @ fit.orientation))
    body = np.degrees(poses.angle(body_rotation(pairs.thinned(_BODY_SAMPLE), fit))) if fitted else None
    return {
        "kind": kind,
        **_pose(poses.compose(fit.rotation, fit.translation)),
        "rotation_deg": float(np.degrees(poses.angle(fit.rotation))),
        "orientation_gap_deg": float(gap) if fitted and fit.orientation is not fit.rotation else None,
        "body_rotation_deg": None if body is None else float(body),
    }


def _circumstances(
    matched: Match, protocol: Protocol, frames: body_frames.Frames, view: FlowScene | None
) -> dict[str, Any]:
    body = {"from": frames.origin, **_pose(frames.reference_from_body)} if frames.origin else None
    camera = view and {"model": view.lens.model, "size": list(view.lens.known_size), "focal": view.lens.focal}
    return {
        "pairing": protocol.pairing,
        "timed": matched.reference.timed,
        "time_offset": matched.offset / SECOND,
        "estimate_frame": body,
        "camera": camera,
        "depth_median": view and float(np.median(view.depths)),
        "reference": _track(matched.reference),
        "estimate": _track(matched.estimate) | {"frozen": matched.frozen},
        "lost_spans": matched.lost_spans.round(6).tolist(),
    }


def _track(track: Track) -> dict[str, Any]:
    return {
        "source": track.source,
        "kind": track.kind,
        "poses": len(track.trajectory),
        "lost": len(track.lost),
    }


def _pose(pose: Floats) -> dict[str, list[float]]:
    return {"position": pose[:3, 3].tolist(), "orientation": poses.quaternion_from_rotation(pose).tolist()}


@dataclass(frozen=True, eq=False)
class Score:
    """`summary` is what `p365 eval --json` prints. The arrays have a value for each of `stamps`.

    Errors are in metres and radians; `rotation_errors` is None where a trajectory has no orientations.
    """

    summary: dict[str, Any]
    position_errors: Floats
    rotation_errors: Floats | None
    aligned: Pairs
    reference: Trajectory
    flow: Flow | None
    uncertainty: Uncertainty | None

    @property
    def stamps(self) -> Ints:
        """Nanoseconds on the reference's clock."""
        return self.aligned.stamps

    @property
    def flows(self) -> Floats | None:
        """The mean induced flow in pixels. None without camera and depth."""
        return None if self.flow is None else self.flow.by_pose
