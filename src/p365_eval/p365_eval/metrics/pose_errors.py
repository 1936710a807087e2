"""Absolute and relative pose errors (ATE and RPE), their statistics, and the reference's share in them."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step, nearest_indices
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.options import RpeDelta
from p365_eval.metrics.pairing import Pairs

STATISTICS = ("rmse", "mean", "median", "std", "max")
_DRAWS = 500  # of the reference's error, for the flow that it induces


def between(world_from_a: Floats, world_from_b: Floats) -> Floats:
    """`a_from_b` (n, 4, 4). Positions are subtracted first, so a distant world origin costs no precision."""
    a_from_world = world_from_a[:, :3, :3].swapaxes(1, 2)
    offsets = world_from_b[:, :3, 3:] - world_from_a[:, :3, 3:]
    return poses.compose(a_from_world @ world_from_b[:, :3, :3], (a_from_world @ offsets)[..., 0])


def relative_errors(pairs: Pairs, starts: Ints, ends: Ints) -> Floats:
    """The relative pose errors (m, 4, 4) between the pairs at the indices `starts` and `ends` (m,).

    Each is the inverse of the reference's motion times the estimate's, in the body's frame.
    """
    reference, estimate = (
        between(side.take(starts, 0), side.take(ends, 0)) for side in (pairs.reference, pairs.estimate)
    )
    return between(reference, estimate)


@dataclass(frozen=True, eq=False)
class RelativeErrors:
    """The RPE over each span of `delta`, which starts at `stamps` (m,).

    `translation` (m,) is in metres. `rotation` (m,) is in radians, and None without orientations.
    """

    delta: RpeDelta
    stamps: Ints
    translation: Floats
    rotation: Floats | None


def rpe(
    pairs: Pairs, delta: RpeDelta, spans: tuple[Ints, Ints], oriented: bool = True, horizontal: bool = False
) -> RelativeErrors:
    """The RPE of jointly aligned pairs over `spans`, the start and end indices for `delta`.

    Only the alignment's scale affects it, except without orientations or heights: the steps are then
    compared along the world's axes.
    """
    starts, ends = spans
    errors = relative_errors(pairs, starts, ends)
    translations = errors[:, :3, 3]
    if horizontal or not oriented:
        offsets = (pairs.estimate - pairs.reference)[:, : 3 - horizontal, 3]
        translations = offsets[ends] - offsets[starts]
    angles = poses.angle(errors) if oriented else None
    return RelativeErrors(delta, pairs.stamps[starts], np.linalg.norm(translations, axis=1), angles)


def rpe_spans(pairs: Pairs, delta: RpeDelta) -> tuple[Ints, Ints]:
    """The start and end indices (m,) of the spans over which RPE is taken.

    Spans of frames or metres follow one another, measured along the estimate. A span of seconds starts at
    every pair.
    """
    if delta.unit == "s":
        length = min(round(delta.size * SECOND), 2 * int(np.ptp(pairs.stamps)) + SECOND)
        starts, ends = np.arange(len(pairs)), nearest_indices(pairs.stamps, pairs.stamps + length)
        slack = min(median_step(pairs.stamps), length) / 2
        kept = (ends > starts) & (np.abs(pairs.stamps[ends] - pairs.stamps - length) <= slack)
        return starts[kept], ends[kept]
    marks = (
        np.arange(0, len(pairs), int(delta.size))
        if delta.unit == "f"
        else _indices_by_distance(pairs, delta.size)
    )
    return marks[:-1], marks[1:]


def path_lengths(world_from_body: Floats) -> Floats:
    """The distance (n,) in metres travelled up to each of the poses (n, 4, 4)."""
    return np.append(0, np.linalg.norm(np.diff(world_from_body[:, :3, 3], axis=0), axis=1).cumsum())


def statistics(values: Floats | None, weights: Floats | None = None) -> dict[str, float | None]:
    """The `STATISTICS` of errors (n,); each is None without values. The median and maximum are unweighted."""
    if values is None or not len(values):
        return dict.fromkeys(STATISTICS)
    mean = np.average(values, weights=weights)
    rmse, std = (np.sqrt(np.average(each**2, weights=weights)) for each in (values, values - mean))
    return dict(zip(STATISTICS, map(float, (rmse, mean, np.median(values), std, values.max())), strict=True))


def _indices_by_distance(pairs: Pairs, metres: float) -> Ints:
    travelled = path_lengths(pairs.estimate)
    following, marks = np.searchsorted(travelled, travelled + metres), [0]
    while (mark := max(int(following[marks[-1]]), marks[-1] + 1)) < len(pairs):
        marks.append(mark)
    return np.array(marks)


@dataclass(frozen=True, eq=False)
class ReferenceUncertainty:
    """The reference's RMS `position` and `rotation` error (n,) at each pair, in metres and radians.

    `iof` is the mean flow in pixels that those errors induce.
    """

    position: Floats
    rotation: Floats
    iof: float | None


def reference_uncertainty(
    reference: Trajectory, pairs: Pairs, scene: FlowScene | None, body_from_camera: Floats
) -> ReferenceUncertainty | None:
    """The reference's expected error, or None unless every pair has a covariance.

    ROS writes zeros, or -1, for a covariance that is unknown.
    """
    if reference.covariances is None:
        return None
    covariances = reference.covariances[nearest_indices(reference.stamps, pairs.stamps)]
    variances = np.einsum("nii->ni", covariances)
    if not np.isfinite(covariances).all() or (variances < 0).any() or not variances.any(1).all():
        return None
    iof = None if scene is None else _expected_flow(pairs.reference, covariances, scene, body_from_camera)
    return ReferenceUncertainty(np.sqrt(variances[:, :3].sum(1)), np.sqrt(variances[:, 3:].sum(1)), iof)


def with_error_budget(
    uncertainty: ReferenceUncertainty,
    whole: Trajectory,
    pairs: Pairs,
    budget: tuple[float, float],
    alignment: str,
) -> ReferenceUncertainty:
    """The uncertainty with the position errors of a `gt` result's `budget`: total and shape, in metres.

    The shape error is spread over the `whole` reference as its sigmas are. The rest is an error of scale,
    which `sim3` removes, and which otherwise grows with the distance from where the paths are joined.
    """
    assert whole.covariances is not None
    (total, shape), positions = budget, pairs.reference[:, :3, 3]
    stated = np.einsum("nii->n", whole.covariances[:, :3, :3]).mean()
    # Without a fit, errors that move the whole path count too, and the shape leaves those out.
    factor = shape**2 / stated if alignment in ("se3", "sim3") else max(shape**2 / stated, 1.0)
    variances, spread = factor * uncertainty.position**2, whole.positions.var(0).sum()
    if alignment != "sim3" and spread > 0:
        joint = {"none": np.zeros(3), "origin": positions[0]}.get(alignment, positions.mean(0))
        variances += max(total**2 - shape**2, 0) / spread * ((positions - joint) ** 2).sum(1)
    return replace(uncertainty, position=np.sqrt(variances))


def error_share(sigmas: Floats, errors: Floats) -> float:
    """The percentage of the squared `errors` (n,) that `sigmas` (n,) explain, if they are independent."""
    expected, measured = float((sigmas**2).sum()), float((errors**2).sum())
    return 100.0 if expected >= measured else 100 * expected / measured


def _expected_flow(
    world_from_body: Floats, covariances: Floats, scene: FlowScene, body_from_camera: Floats
) -> float:
    """The IOF that a perfect estimate would get, by Monte Carlo draws of the reference's error."""
    rows = np.linspace(0, len(covariances) - 1, _DRAWS).round().astype(int)
    variances, axes = np.linalg.eigh(covariances[rows])
    draws = np.sqrt(variances.clip(0)) * np.random.default_rng(0).standard_normal(variances.shape)
    errors, given = np.einsum("nij,nj->ni", axes, draws), world_from_body[rows]
    rotations = poses.rotation_from_vector(errors[:, 3:]) @ given[:, :3, :3]
    truth = poses.compose(rotations, given[:, :3, 3] + errors[:, :3])
    return float(scene.model.flows(between(truth @ body_from_camera, given @ body_from_camera)).mean())
