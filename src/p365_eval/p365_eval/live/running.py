"""The provisional score: the default protocol on a sample of the pairs."""

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_eval.alignment import align
from p365_eval.body_frames import Frames
from p365_eval.flow import CAP, FlowModel
from p365_eval.live.pairing import Pairing
from p365_eval.pairing import Pairs
from p365_eval.pose_errors import between
from p365_eval.view import View

_LEAST_PAIRS = 3
_FULL_GRIDS = 500  # more poses than this share the grid's pixels among them
_SPANS = 1000
_PATH = 300


@dataclass(frozen=True, eq=False)
class Provisional:
    """`figures` are named as in `p365 eval --json`. `path` is of the reference's body, in its world."""

    waiting: str = ""
    figures: dict[str, float] = field(default_factory=dict)
    path: Pairs | None = None


def provisional(pairing: Pairing, frames: Frames, view: View | None, alignment: str) -> Provisional:
    figures = {"pairs": len(pairing), "coverage": pairing.coverage()}
    if len(pairing) < _LEAST_PAIRS:
        return Provisional(f"waiting for poses to pair up: {len(pairing)} so far", figures)
    body, camera = frames.reference_from_body, frames.body_from_camera
    pairs = pairing.sample()
    pairs = replace(pairs, reference=pairs.reference @ body)
    try:
        fit = align(pairs, alignment, separate=True)
    except UnsolvableError as error:
        return Provisional(str(error).partition(". Score")[0], figures)
    aligned = fit.apply(pairs.estimate)
    errors = between(aligned, pairs.reference)
    distances = np.linalg.norm(errors[:, :3, 3], axis=1)
    figures |= {
        "scale": fit.scale,
        "ate_rmse": float(np.sqrt(np.mean(distances**2))),
        "ate_mean": float(distances.mean()),
        "rotation_mean_deg": float(np.degrees(poses.angle(errors).mean())),
        "rpe_rmse": _relative_error(pairing, body, fit.scale),
    }
    if view is not None:
        iof, auc = _flow(view.model, poses.invert(camera) @ errors @ camera)
        composite = 2 * auc * figures["coverage"] / (auc + figures["coverage"] or 1)
        figures |= {"iof": iof, "flow_auc": auc, "composite": composite}
    path = Pairs(pairs.stamps, pairs.reference, aligned).thinned(_PATH)
    back = poses.invert(body)
    return Provisional("", figures, Pairs(path.stamps, path.reference @ back, path.estimate @ back))


def _relative_error(pairing: Pairing, reference_from_body: Floats, scale: float) -> float:
    starts, ends = pairing.spans(_SPANS)
    if not len(starts):
        return np.nan
    true = between(starts.reference @ reference_from_body, ends.reference @ reference_from_body)
    misses = scale * between(starts.estimate, ends.estimate)[:, :3, 3] - true[:, :3, 3]
    return float(np.sqrt((misses**2).sum(1).mean()))


def _flow(model: FlowModel, estimate_from_reference: Floats) -> tuple[float, float]:
    """The IOF and the Flow AUC."""
    shares = min(-(-len(estimate_from_reference) // _FULL_GRIDS), model.rays.shape[1])
    total, capped, count = 0.0, 0.0, 0
    for share in range(shares):
        part = replace(model, rays=np.ascontiguousarray(model.rays[:, share::shares]))
        flows = part.flows(estimate_from_reference[share::shares])
        total, count = total + float(flows.sum()), count + flows.size
        capped += float(np.minimum(flows, CAP, out=flows).sum())
    return total / count, CAP - capped / count
