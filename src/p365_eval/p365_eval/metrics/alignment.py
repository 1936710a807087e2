"""Aligning an estimate to the reference: the transforms between their worlds and their bodies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.optim.least_squares import Linearisation, gauss_newton
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_eval.metrics.pairing import Pairs


@dataclass(frozen=True)
class AlignmentSettings:
    """Thresholds at which a path is too degenerate to determine an alignment."""

    # A reference with a smaller RMS spread stands still. A fitted scale would only shrink the error away.
    min_spread_m: float = 0.005
    # Positions with a smaller RMS spread never change.
    zero_spread_m: float = 1e-8
    # A path is straight if the second singular value of its cross-covariance is below this share of the
    # first, which makes it a thousand times longer than wide.
    straight_ratio: float = 1e-6
    # A fit to the first poses is doubted if its error over their extent, an angle in radians, exceeds this.
    max_error_over_lever: float = 0.2
    # No inertial system misjudges gravity by this much. The tilt must also multiply the error by the ratio,
    # since a narrow path leaves it uncertain.
    max_tilt_rad: float = float(np.radians(10))
    max_yaw_error_ratio: float = 2.0
    # A direction of the lever arm that the motion determines less than this, relatively, stays at zero.
    lever_arm_rcond: float = 1e-3
    lever_arm_iterations: int = 6
    body_rotation_iterations: int = 12


SETTINGS = AlignmentSettings()


@dataclass(frozen=True, eq=False)
class Alignment:
    """A transform from the estimate's world to the reference's.

    Positions p become `scale * rotation @ p + translation`, and orientations R become `orientation @ R`. The
    two rotations (3, 3) are the same unless the orientations were fitted separately.
    """

    rotation: Floats
    translation: Floats
    scale: float
    orientation: Floats

    def moved(self, positions: Floats) -> Floats:
        """The estimate's positions (n, 3) in the reference's world."""
        return np.asarray(self.scale * positions @ self.rotation.T + self.translation)

    def apply(self, world_from_body: Floats) -> Floats:
        """The estimate's poses (n, 4, 4) in the reference's world."""
        positions = self.moved(world_from_body[:, :3, 3])
        return poses.compose(self.orientation @ world_from_body[:, :3, :3], positions)

    @property
    def joint(self) -> Alignment:
        """This alignment with the orientations rotated as the positions are."""
        return replace(self, orientation=self.rotation)


def align(pairs: Pairs, kind: str, separate: bool = False, weights: Floats | None = None) -> Alignment:
    """Fit an alignment of the `kind` none, origin (the first poses coincide), yaw, se3 or sim3.

    The last three minimise the squared position errors, with `weights` (n,). With `separate`, se3 and sim3
    fit the orientations' rotation on its own.
    """
    if kind == "none":
        return Alignment(np.eye(3), np.zeros(3), 1.0, np.eye(3))
    if kind == "origin":
        reference_from_estimate = pairs.reference[0] @ poses.invert(pairs.estimate[0])
        rotation = reference_from_estimate[:3, :3]
        return Alignment(rotation, reference_from_estimate[:3, 3], 1.0, rotation)
    weights = np.full(len(pairs), 1 / len(pairs)) if weights is None else weights / weights.sum()
    centres = weights @ pairs.reference[:, :3, 3], weights @ pairs.estimate[:, :3, 3]
    if kind == "yaw":
        return _yaw_fit(pairs, weights, *centres)
    found = _umeyama(pairs, kind == "sim3", weights, *centres)
    return found if separate else found.joint


def align_from_start(pairs: Pairs, scaled: bool) -> Alignment:
    """The least-squares alignment that keeps the first positions of the two sides together."""
    starts = pairs.reference[0, :3, 3], pairs.estimate[0, :3, 3]
    return _umeyama(pairs, scaled, np.full(len(pairs), 1 / len(pairs)), *starts).joint


def orientation_fit(reference: Floats, estimate: Floats) -> Floats:
    """The rotation (3, 3) that best takes the estimate's orientations to the reference's.

    It is the chordal mean over the poses (n, 4, 4).
    """
    return poses.nearest_rotation(np.tensordot(reference[:, :3, :3], estimate[:, :3, :3], ((0, 2), (0, 2))))


def position_spread(world_from_body: Floats) -> float:
    """The RMS distance in metres of the poses' positions from their mean."""
    return float(np.sqrt(np.ascontiguousarray(world_from_body[:, :3, 3].T).var(1).sum()))


def rotate_towards(rotation: Floats, axis: Floats, target: Floats) -> Floats:
    """`rotation` (3, 3), followed by the rotation about a unit `axis` that brings it nearest `target`."""
    remainder = target @ rotation.T
    angle = np.arctan2((poses.skew(axis) * remainder).sum(), np.trace(remainder) - axis @ remainder @ axis)
    return np.asarray(poses.rotation_from_vector(angle * axis) @ rotation)


def _umeyama(
    pairs: Pairs, scaled: bool, weights: Floats, target_centre: Floats, source_centre: Floats
) -> Alignment:
    """Umeyama's fit about two given centres (3,), with `weights` (n,) that add up to 1.

    Where a straight or still path leaves the rotation undetermined, the orientations decide it.
    """
    target, source = pairs.reference[:, :3, 3] - target_centre, pairs.estimate[:, :3, 3] - source_centre
    if scaled:
        _check_motion(pairs)
    cross_covariance = (target * weights[:, None]).T @ source
    orientation = orientation_fit(pairs.reference, pairs.estimate)
    axes, singular_values, _ = np.linalg.svd(cross_covariance)
    rotation = poses.nearest_rotation(cross_covariance)
    if min(position_spread(pairs.reference), position_spread(pairs.estimate)) < SETTINGS.zero_spread_m:
        rotation = orientation
    elif singular_values[1] <= SETTINGS.straight_ratio * singular_values[0]:
        rotation = rotate_towards(rotation, axes[:, 0], orientation)
    scale = float((rotation * cross_covariance).sum() / (weights @ (source**2).sum(1))) if scaled else 1.0
    return Alignment(rotation, target_centre - scale * rotation @ source_centre, scale, orientation)


def _yaw_fit(pairs: Pairs, weights: Floats, target_centre: Floats, source_centre: Floats) -> Alignment:
    """The translation and the rotation about z, which are all that an inertial system cannot observe.

    The arguments are those of `_umeyama`. Without horizontal motion, the orientations decide the rotation.
    """
    target, source = pairs.reference[:, :3, 3] - target_centre, pairs.estimate[:, :3, 3] - source_centre
    moves = min(np.abs(side[:, :2]).max() for side in (target, source)) >= SETTINGS.zero_spread_m
    best = (
        (target * weights[:, None]).T @ source if moves else orientation_fit(pairs.reference, pairs.estimate)
    )
    rotation = rotate_towards(np.eye(3), np.array([0.0, 0.0, 1.0]), best)
    return Alignment(rotation, target_centre - rotation @ source_centre, 1.0, rotation)


def warn_if_undetermined(pairs: Pairs, fit: Alignment, kind: str) -> None:
    """Warn if the first `pairs`, to which `fit` was fitted, move too little to aim the rest of the path."""
    positions = pairs.reference[:, :3, 3] - pairs.reference[:, :3, 3].mean(0)
    variances = np.linalg.eigvalsh(positions.T @ positions / len(pairs)).clip(0)
    # The lever of a rotation is the RMS distance from its axis: z, or at worst the path's own direction.
    lever = np.sqrt(positions[:, :2].var(0).sum() if kind == "yaw" else variances[:2].sum())
    error = _rms_error(pairs, fit)
    if error > max(SETTINGS.max_error_over_lever * lever, SETTINGS.zero_spread_m):
        warn(
            "alignment_undetermined",
            f"The first {len(pairs)} poses lie {lever:.2g} m from an axis and are {error:.2g} m in error, so "
            "they hardly determine the rotation. Raise --align-first, or pass 1 to go by orientation.",
        )


def warn_unless_level(pairs: Pairs) -> None:
    """Warn if a rigid fit shows that the two worlds do not share a z axis, as a yaw alignment assumes."""
    rigid = align(pairs, "se3")
    tilt = np.arccos(rigid.rotation[2, 2].clip(-1, 1))
    errors = _rms_error(pairs, align(pairs, "yaw")), _rms_error(pairs, rigid)
    if tilt > SETTINGS.max_tilt_rad and errors[0] > SETTINGS.max_yaw_error_ratio * errors[1]:
        warn(
            "worlds_not_level",
            f"The two worlds' z axes are {np.degrees(tilt):.0f} deg apart, and --align yaw counts that as "
            "error. It needs z along gravity in both; otherwise use --align se3.",
        )


def _rms_error(pairs: Pairs, fit: Alignment) -> float:
    offsets = fit.moved(pairs.estimate[:, :3, 3]) - pairs.reference[:, :3, 3]
    return float(np.sqrt((offsets**2).sum(1).mean()))


def _check_motion(pairs: Pairs) -> None:
    fix = "Score a stretch with motion, or leave the scale alone with --align se3."
    if (size := position_spread(pairs.reference)) < SETTINGS.min_spread_m:
        cause = f"the reference stays still (within {1000 * size:.1f} mm RMS), so no scale can be fitted"
        raise UnsolvableError(f"waiting for motion: {cause}. {fix}")
    if position_spread(pairs.estimate) < SETTINGS.zero_spread_m:
        cause = "the estimate's position never changes, so no scale can be fitted"
        raise UnsolvableError(f"waiting for motion: {cause}. {fix}")


def body_rotation(pairs: Pairs, fit: Alignment) -> Floats:
    """The rotation (3, 3) of the estimate's body in the reference's body, by least squares.

    It is fitted to the orientations in alternation with the rotation between the worlds, starting from that
    of `fit`. What rotation about a single axis leaves undetermined thus follows the positions' alignment.
    """
    # Both fits are linear in these sums of products, so the iterations do not read the poses again.
    moments, world = np.tensordot(pairs.reference[:, :3, :3], pairs.estimate[:, :3, :3], (0, 0)), fit.rotation
    for _ in range(SETTINGS.body_rotation_iterations):
        body = poses.nearest_rotation(np.einsum("aibj,ab->ij", moments, world))
        world = poses.nearest_rotation(np.einsum("aibj,ij->ab", moments, body))
    return poses.nearest_rotation(np.einsum("aibj,ab->ij", moments, world))


def lever_arm(pairs: Pairs, fit: Alignment) -> Floats:
    """The origin (3,) of the estimate's body in the reference's body, in metres.

    Gauss-Newton fits it to the positions, together with corrections to the rotation and the scale of `fit`.
    Everything is centred on its mean, which eliminates the translation.
    """
    rotations = pairs.reference[:, :3, :3] - pairs.reference[:, :3, :3].mean(0)
    reference, estimate = (side[:, :3, 3] for side in (pairs.reference, fit.apply(pairs.estimate)))
    target = reference - reference.mean(0)

    def size_of(source: Floats) -> float:
        """Dividing by the path's size puts the steps of rotation and scale in metres, like the arm's."""
        return max(float(np.sqrt(source.var(0).sum())), 1e-9)

    def linearise(state: tuple[Floats, Floats]) -> Linearisation:
        source, arm = state
        size = size_of(source)
        jacobian = np.concatenate([-poses.skew(source) / size, source[..., None] / size, -rotations], 2)
        return Linearisation(source - (target + rotations @ arm), jacobian, rcond=SETTINGS.lever_arm_rcond)

    def update(state: tuple[Floats, Floats], step: Floats) -> tuple[Floats, Floats]:
        source, arm = state
        correction = step[:4] / size_of(source)
        return (1 + correction[3]) * source @ poses.rotation_from_vector(correction[:3]).T, arm + step[4:]

    start = estimate - estimate.mean(0), np.zeros(3)
    return gauss_newton(start, linearise, update, max_iterations=SETTINGS.lever_arm_iterations).state[1]
