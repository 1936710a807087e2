"""Scoring one estimate: the steps that all protocols share.

`matching` pairs the poses. `score` then aligns the pairs, measures their errors and assembles the summary.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.display import Displayed
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_eval.flow.induced_flow import Flow, FlowScene, composite_score
from p365_eval.inputs import body_frames
from p365_eval.inputs.reference import Reference
from p365_eval.metrics import pose_errors
from p365_eval.metrics.alignment import Alignment, body_rotation, warn_if_undetermined, warn_unless_level
from p365_eval.metrics.pairing import (
    Pairs,
)
from p365_eval.metrics.pose_errors import (
    ReferenceUncertainty,
    RelativeErrors,
    error_share,
    reference_uncertainty,
)
from p365_eval.protocols.findings import examine
from p365_eval.protocols.matching import SETTINGS, MatchedTracks, ScoringOptions, match_tracks
from p365_eval.protocols.protocol import PAIRING_AT_REFERENCE, Protocol

__all__ = ["Score", "ScoringOptions", "score"]


@dataclass(frozen=True, eq=False, repr=False)
class Score(Displayed):
    """The result of scoring one estimate. `summary` is what `p365 eval --json` prints.

    `position_errors` in metres and `rotation_errors` in radians have a value for each of `stamps`; the latter
    is None where a trajectory has no orientations. `aligned` are the pairs in the reference's world, and
    `reference` is the whole reference, moved to the estimate's body. `relative` has the RPE for each span.
    `thumbnails` are JPEGs, by the index of their event.
    """

    summary: dict[str, Any]
    position_errors: Floats
    rotation_errors: Floats | None
    aligned: Pairs
    reference: Trajectory
    flow: Flow | None
    uncertainty: ReferenceUncertainty | None
    relative: list[RelativeErrors]
    alignment: Alignment
    thumbnails: dict[int, bytes]

    @property
    def stamps(self) -> Ints:
        """Nanoseconds on the reference's clock."""
        return self.aligned.stamps

    @property
    def flows(self) -> Floats | None:
        """The mean induced flow in pixels. None without camera and depth."""
        return None if self.flow is None else self.flow.by_pose

    @property
    def trajectory(self) -> Trajectory:
        """The estimate's paired poses, aligned to the reference."""
        return Trajectory(self.stamps, self.aligned.estimate)

    def columns(self) -> dict[str, Floats]:
        """The columns (n,) of poses.csv after its stamps. x to qw are the aligned estimate."""
        estimate, reference = self.aligned.estimate, self.aligned.reference
        columns = dict(zip(("x", "y", "z", "qx", "qy", "qz", "qw"), poses.to_values(estimate).T, strict=True))
        columns |= zip(("error_x", "error_y", "error_z"), (estimate - reference)[:, :3, 3].T, strict=True)
        columns["position_error"] = self.position_errors
        if self.rotation_errors is not None:
            columns["rotation_error_deg"] = np.degrees(self.rotation_errors)
        if self.flow is not None:
            columns |= {"flow_px": self.flow.by_pose, "flow_auc": self.flow.auc_by_pose}
        if self.uncertainty is not None:
            columns["reference_sigma"] = self.uncertainty.position
        return columns

    def records(self) -> list[dict[str, float]]:
        """The rows of poses.csv, one for each pair, with `stamp` in seconds."""
        columns = {"stamp": self.stamps / SECOND, **self.columns()}
        return [dict(zip(columns, row, strict=True)) for row in np.column_stack([*columns.values()]).tolist()]

    def _facts(self) -> dict[str, object]:
        summary = self.summary
        return {
            "ATE": f"{summary['ate_rmse']:.3g} m ({summary['alignment']['kind']})",
            "RPE": summary["rpe_rmse"] and f"{summary['rpe_rmse']:.3g} m ({summary['rpe_delta']})",
            "drift": summary.get("translation_percent") and f"{summary['translation_percent']:.2f} %",
            "Flow AUC": summary.get("flow_auc") and f"{summary['flow_auc']:.2f}",
            "coverage": f"{summary['coverage']:.1f} %",
            "pairs": summary["pairs"],
            "events": len(summary["events"] or ()) or None,
            "diagnoses": " ".join(each["kind"] for each in summary["diagnoses"]) or None,
            "warnings": len(summary.get("warnings", ())) or None,
        }


def score(reference: Reference, estimate: Track, options: ScoringOptions) -> Score:
    """Score an estimate against the reference. Raises InputError or UnsolvableError."""
    protocol, kind = options.protocol, options.alignment
    frames = body_frames.find_frames(reference, estimate, options.estimate_frame, options.camera_frame)
    body, fps = frames.reference_from_body, reference.sequence.fps if reference.sequence else None
    matched = match_tracks(reference.track, estimate, options, body, fps)
    oriented = matched.reference.has_orientation and matched.estimate.has_orientation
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
    findings = examine(reference, matched, options, body)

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
        "join_resets": options.join_resets,
        **findings.fields,
    }
    return Score(
        summary,
        distances,
        angles,
        aligned,
        matched.reference.trajectory,
        flow,
        uncertainty,
        relative,
        fit,
        findings.thumbnails,
    )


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
        "pairing": PAIRING_AT_REFERENCE if matched.pairs.estimate_interpolated else protocol.pairing,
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
