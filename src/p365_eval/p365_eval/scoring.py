"""Scoring one estimate: the steps that all protocols share."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_eval import body_frames, pose_errors, reference_share
from p365_eval.alignment import Alignment
from p365_eval.body_fit import body_rotation
from p365_eval.diagnoses import diagnose
from p365_eval.inputs import Reference
from p365_eval.matching import Match, match
from p365_eval.options import Delta
from p365_eval.pairing import Pairs
from p365_eval.protocols import Protocol
from p365_eval.score import Score
from p365_eval.view import View

logger = logging.getLogger(__name__)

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
) -> View | None:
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
    matched: Match, protocol: Protocol, frames: body_frames.Frames, view: View | None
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
