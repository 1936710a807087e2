"""Hand-eye calibration with a clock offset, and the checks of its result.

At every instant, `base_from_hand @ hand_from_eye = base_from_target @ target_from_eye`. The offset comes
from `p365_core.sync` and the transforms from `solve_hand_eye`. Robust Gauss-Newton then refines all three.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.clocks.pipeline import warn_of_clock_faults
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step
from p365_core.optim.explanations import Explanation, best_explanation, mirror_images, pose_conventions
from p365_core.optim.hand_eye import solve_hand_eye
from p365_core.optim.least_squares import (
    Linearisation,
    cauchy,
    cauchy_weights,
    covariance_upper_bound,
    gauss_newton,
    largest_sigma,
    score_covariance,
    stretch_jackknife,
)
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sync.attitude import Attitude
from p365_core.sync.clock import Clock
from p365_core.sync.offset_fit import OffsetFit, fit_offset
from p365_core.sync.pose_streams import PoseStream

ROTATION_ADVICE = "Record again, turning the rig by 30 degrees or more about each of its three axes."
_MEDIAN_LENGTH_3D = 1.54  # of a vector of three standard normal variables


@dataclass(frozen=True)
class HandEyeSettings:
    """The thresholds of `calibrate handeye`. A relative residual is one divided by the motion's extent."""

    min_pairs: int = 5
    max_pairs: int = 20_000  # bounds the time of one iteration
    same_instant_ns: int = 1000  # a pose that is this near needs no interpolation, even between gaps
    min_rate_ratio: float = 0.9  # the eye's poses are interpolated only if its period is below this share
    min_difference_step_s: float = 0.025  # a difference over several samples does not share their noise
    soft_l1_sigmas: float = 1.345  # the scale of the loss: a view's error has long tails
    outlier_sigmas: float = 15.0  # the scale of a further Cauchy weight, which drops flipped poses
    correlation_time_s: float = 0.5  # a pose's error persists while the view does
    min_tilt_rad: float = math.radians(1)  # of the least tilted axis; less is rotation about one axis
    clear_tilt_rad: float = math.radians(5)  # a smaller tilt must also exceed the noise, by `min_tilt_snr`
    min_tilt_snr: float = 1.5
    min_poses_for_noise: int = 100  # fewer are stills, whose second differences are motion
    try_conventions_residual: float = 0.025  # relative; above it, other pose conventions are tried as well
    convention_pairs: int = 200  # the sample on which they are
    warn_residual: float = 0.2  # relative
    max_residual: float = 0.5  # relative
    min_extent_m: float = 0.1  # the least that a position residual is divided by
    warn_sigma_m: float = 0.02  # of the eye's position
    max_sigma_m: float = 0.1
    warn_log_scale: float = 0.03  # a misprinted target
    max_log_scale: float = 0.25  # another unit
    unseen_scale_sigma: float = 0.005  # of a print and a focal length, where the take does not show it
    min_scale_travel_m: float = 0.02  # RMS, beyond what rotation explains; less gives no scale
    min_scale_correlation: float = 0.9  # of the two travels


SETTINGS = HandEyeSettings()


@dataclass(frozen=True, eq=False)
class PosePairs:
    """Both poses (n, 4, 4) at the same instants, which are `seconds` (n,) after the eye's first stamp."""

    seconds: Floats
    base_from_hand: Floats
    target_from_eye: Floats


@dataclass(frozen=True, eq=False)
class HandEyeState:
    """The unknowns: two transforms (4, 4), and the clock that takes the eye's stamps to the hand's."""

    hand_from_eye: Floats
    base_from_target: Floats
    clock: Clock

    def residuals(self, pairs: PosePairs) -> Floats:
        """The eye's predicted pose in its measured frame (n, 6): rotation vector, then position."""
        base_from_eye = self.base_from_target @ pairs.target_from_eye
        error = poses.invert(base_from_eye) @ pairs.base_from_hand @ self.hand_from_eye
        return np.hstack([poses.vector_from_rotation(error), error[:, :3, 3]])


@dataclass(frozen=True, eq=False)
class HandEyeSolution:
    """The estimate, with its `residuals` (n, 6) on `pairs`. `clock_fit` is None if the offset was given.

    The covariance is over the twists of `hand_from_eye` and `base_from_target`, and a free offset.
    """

    state: HandEyeState
    covariance: Floats
    pairs: PosePairs
    residuals: Floats
    clock_fit: OffsetFit | None

    @property
    def position_sigma(self) -> float:
        """The uncertainty of `hand_from_eye` along its worst direction, in metres."""
        return largest_sigma(self.covariance[3:6, 3:6])

    @property
    def median_residuals(self) -> tuple[float, float]:
        """The median residual of rotation in radians, and that of position in metres."""
        rotation, position = np.median(residual_lengths(self.residuals), axis=0)
        return float(rotation), float(position)

    @property
    def relative_residual(self) -> float:
        """The larger of the two median residuals, each divided by the RMS extent of the eye's motion."""
        return _relative_residual(self.residuals, self.pairs)


def _relative_residual(residuals: Floats, pairs: PosePairs) -> float:
    (rotation, position), eye = np.median(residual_lengths(residuals), axis=0), pairs.target_from_eye
    angle = math.sqrt(eye[:, :3, :3].var(0).sum() / 2)
    travel = math.sqrt(eye[:, :3, 3].var(0).sum())
    return float(max(rotation / angle, position / max(travel, SETTINGS.min_extent_m)))


def residual_lengths(residuals: Floats) -> Floats:
    """The angle and the distance (n, 2) of each residual (n, 6)."""
    return np.asarray(np.linalg.norm(residuals.reshape(-1, 2, 3), axis=2))


def calibrate(hand: Trajectory, eye: Trajectory, offset: float | None = None) -> HandEyeSolution:
    """Solve and check. `hand` is `base_from_hand`, and `eye` is `target_from_eye`.

    `offset` is the seconds to add to the eye's stamps, if known. Raises UnsolvableError if in doubt.
    """
    try:
        solution = _solve(hand, eye, offset)
    except UnsolvableError:
        _refuse_other_conventions(hand, eye, offset, None)
        raise
    if solution.relative_residual > SETTINGS.try_conventions_residual:
        _refuse_other_conventions(hand, eye, offset, solution)
    _check(solution)
    if solution.clock_fit:
        warn_of_clock_faults(solution.clock_fit, "EYE")
    return solution


def pose_stream(trajectory: Trajectory) -> PoseStream:
    """The trajectory with the same gaps as the search for its clock offset assumes."""
    return PoseStream(trajectory, Attitude.from_trajectory(trajectory).joined, SETTINGS.same_instant_ns)


class HandEyeProblem:
    """The residuals of two pose streams. The slower keeps its poses, and the faster is interpolated.

    The instants are chosen once, under `clock`. A step is a twist of `hand_from_eye`, a twist of
    `base_from_target`, and with `free_offset` the seconds to add to the offset.
    """

    def __init__(self, hand: Trajectory, eye: Trajectory, clock: Clock, free_offset: bool) -> None:
        self._eye_is_slower = median_step(eye.stamps) >= SETTINGS.min_rate_ratio * median_step(hand.stamps)
        slow, fast = (eye, hand) if self._eye_is_slower else (hand, eye)
        self._fast, self._first_stamp, self._free_offset = pose_stream(fast), eye.stamps[0], free_offset
        covered = np.flatnonzero(self._fast.covers(self._fast_from_slow(clock).to_reference(slow.stamps)))
        if len(covered) < SETTINGS.min_pairs:
            raise UnsolvableError(
                f"HAND and EYE share only {len(covered)} instants at an offset of "
                f"{clock.offset_seconds:g} s. Check the offset, and that both are of the same take."
            )
        chosen = covered[subsample(len(covered), SETTINGS.max_pairs)]
        self._stamps, self._poses = slow.stamps[chosen], slow.world_from_body[chosen]
        self._difference_step = max(median_step(fast.stamps) / SECOND, SETTINGS.min_difference_step_s)
        # The target is rotated about the eye's mean position: about a distant origin, its rotation and its
        # position would be correlated.
        self._pivot = poses.compose(np.eye(3), self.pairs(clock).target_from_eye[:, :3, 3].mean(0))

    def pairs(self, clock: Clock) -> PosePairs:
        """Both poses at the chosen instants, under this clock."""
        stamps = self._fast_from_slow(clock).to_reference(self._stamps)
        if self._eye_is_slower:
            return PosePairs(
                (self._stamps - self._first_stamp) / SECOND, self._fast.cubic_at(stamps), self._poses
            )
        return PosePairs((stamps - self._first_stamp) / SECOND, self._poses, self._fast.cubic_at(stamps))

    def linearise(self, state: HandEyeState) -> Linearisation:
        """The weighted residuals (n, 6), and their Jacobian (n, 6, 12 or 13) where they are small."""
        pairs = self.pairs(state.clock)
        jacobian_target = -poses.adjoint(poses.invert(pairs.target_from_eye) @ self._pivot)
        columns = [np.broadcast_to(np.eye(6), jacobian_target.shape), jacobian_target]
        if self._free_offset:
            delta = self._difference_step
            early, late = (state.residuals(self.pairs(state.clock.shifted(d))) for d in (-delta, delta))
            columns.append((late - early)[:, :, None] / (2 * delta))
        residuals = state.residuals(pairs)
        return Linearisation(residuals, np.concatenate(columns, 2), _weights(residuals)[0], rcond=1e-7)

    def update(self, state: HandEyeState, step: Floats) -> HandEyeState:
        """The state moved by a step (12 or 13,)."""
        return HandEyeState(
            state.hand_from_eye @ poses.exp(step[:6]),
            state.base_from_target @ self._pivot @ poses.exp(step[6:12]) @ poses.invert(self._pivot),
            state.clock.shifted(float(step[12:].sum())),
        )

    def _fast_from_slow(self, clock: Clock) -> Clock:
        return clock if self._eye_is_slower else clock.inverse()


def _solve(hand: Trajectory, eye: Trajectory, offset: float | None) -> HandEyeSolution:
    """The unchecked solution."""
    clock_fit = None
    if offset is None:
        try:
            clock_fit = fit_offset(Attitude.from_trajectory(hand), Attitude.from_trajectory(eye))
        except UnsolvableError as error:
            raise UnsolvableError(f"{error} If the offset is known, give --offset.") from None
    clock = clock_fit.clock if clock_fit else Clock().shifted(offset or 0.0)
    problem = HandEyeProblem(hand, eye, clock, free_offset=offset is None)
    pairs = problem.pairs(clock)
    _refuse_one_axis(pairs)
    guess = solve_hand_eye(pairs.base_from_hand, pairs.target_from_eye)
    start = HandEyeState(guess.hand_from_eye, guess.base_from_target, clock)
    minimum = gauss_newton(start, problem.linearise, problem.update, max_iterations=60, tolerance=1e-6)

    system, pairs = minimum.system, problem.pairs(minimum.state.clock)
    covariance = _covariance(system, pairs)
    solution = HandEyeSolution(minimum.state, covariance, pairs, system.residuals, clock_fit)
    shift = _shift_by_scale(system, pairs) * _log_scale_error(solution)
    return replace(solution, covariance=covariance + np.outer(shift, shift))


def _covariance(system: Linearisation, pairs: PosePairs) -> Floats:
    """The largest of three: for errors that are independent, that last for seconds, and that last longer."""
    independent, count, slope = system.covariance(), len(system.residuals), _weights(system.residuals)[1]
    scatter = score_covariance(system.scores, pairs.seconds, SETTINGS.correlation_time_s)
    brief = covariance_upper_bound(
        independent @ scatter @ independent / slope**2, independent * count / (count - 2)
    )
    informations = slope * np.einsum("nk,nkp,nkq->npq", system.weights, system.jacobian, system.jacobian)
    return covariance_upper_bound(stretch_jackknife(informations, system.scores), brief)


def _shift_by_scale(system: Linearisation, pairs: PosePairs) -> Floats:
    """The step (12 or 13,) that the unknowns would take, per unit of the logarithm of the eye's scale."""
    eye = pairs.target_from_eye
    travel = np.einsum("nji,nj->ni", eye[:, :3, :3], eye[:, :3, 3] - eye[:, :3, 3].mean(0))
    return replace(system, residuals=np.pad(travel, ((0, 0), (3, 0)))).step()


def _log_scale_error(solution: HandEyeSolution) -> float:
    """The scale is held at 1, so it errs by what the take shows, or else by a typical amount."""
    scale = estimate_scale(solution)
    return SETTINGS.unseen_scale_sigma if scale is None else math.log(scale)


def _weights(residuals: Floats) -> tuple[Floats, float]:
    """Robust inverse variances (n, 6), and the mean slope of the loss's score relative to its weight.

    Rotation and position each get a sigma from their own median, within a factor of 100 of each other.
    """
    sigmas = np.median(residual_lengths(residuals), axis=0).clip(1e-7) / _MEDIAN_LENGTH_3D
    sigmas = np.repeat(sigmas.clip(sigmas.max() / 100), 3)
    whitened = residuals / sigmas
    slopes = cauchy(whitened, SETTINGS.soft_l1_sigmas)  # its square root is the soft L1 loss's weight
    weights = np.sqrt(slopes) * cauchy_weights(whitened, floor=SETTINGS.outlier_sigmas)[:, None]
    return weights / sigmas**2, float(np.average(slopes, weights=weights))


def estimate_scale(solution: HandEyeSolution) -> float | None:
    """The hand's travel over the eye's, apart from what a lever arm explains. None if they hardly travel."""
    hand = solution.pairs.base_from_hand
    eye = solution.state.base_from_target @ solution.pairs.target_from_eye
    design = np.concatenate([hand[:, :3, :3], np.broadcast_to(np.eye(3), (len(hand), 3, 3))], 2)
    positions, weights = np.stack([hand[:, :3, 3], eye[:, :3, 3]], 2), np.ones(len(hand))
    for _ in range(4):  # reweighted, since a flipped pose would count as travel
        roots = np.sqrt(weights / weights.sum())[:, None, None]
        rows, targets = (design * roots).reshape(-1, 6), (positions * roots).reshape(-1, 2)
        travels = positions - design @ np.linalg.lstsq(rows, targets, rcond=None)[0]
        moments = np.einsum("nki,nkj->ij", travels * roots, travels * roots)
        rms = np.sqrt(moments.diagonal()).clip(1e-12)
        weights = cauchy_weights(travels @ (np.array([1, -1]) / rms)) ** 2
    if rms.max() < SETTINGS.min_scale_travel_m or moments[0, 1] < SETTINGS.min_scale_correlation * rms.prod():
        return None
    return float(rms[0] / rms[1])


def _refuse_one_axis(pairs: PosePairs) -> None:
    """The eye's position along an axis is observable only as far as that axis tilts, beyond the noise."""
    for rotations in (pairs.base_from_hand[:, :3, :3], pairs.target_from_eye[:, :3, :3]):
        centred = rotations - rotations.mean(0)
        steadiest_axis = np.linalg.eigh(np.einsum("nki,nkj->ij", centred, centred))[1][:, 0]
        tilts, noise = centred @ steadiest_axis, 0.0
        if len(tilts) > SETTINGS.min_poses_for_noise:
            noise = float(np.median(np.linalg.norm(np.diff(tilts, 2, axis=0), axis=1)))
        tilt = float(np.quantile(np.linalg.norm(tilts, axis=1), 0.9))
        if tilt < np.clip(SETTINGS.min_tilt_snr * noise, SETTINGS.min_tilt_rad, SETTINGS.clear_tilt_rad):
            raise UnsolvableError(
                f"The rig turns about one axis at most (that axis tilts by {np.degrees(tilt):.1f} degrees), "
                f"which cannot tell where the eye is along it. {ROTATION_ADVICE}"
            )


def _refuse_other_conventions(
    hand: Trajectory, eye: Trajectory, offset: float | None, solution: HandEyeSolution | None
) -> None:
    """Refuse streams that fit far better when one is read by another convention, and name that one.

    A wrong order of the quaternions inverts the rotations too, but for constant factors. So the clock that
    pairs the poses is that of the `solution` as given, or else the one found with the eye inverted.
    """
    pairings = [solution.pairs] if solution else []
    with suppress(UnsolvableError):
        pairs = _solve(hand, replace(eye, world_from_body=poses.invert(eye.world_from_body)), offset).pairs
        pairings.append(replace(pairs, target_from_eye=poses.invert(pairs.target_from_eye)))
    candidates = (each for pairs in pairings for each in _other_readings(pairs))
    as_given = solution.relative_residual if solution else math.inf
    if mistake := best_explanation(candidates, _closed_form_residual, as_given, SETTINGS.warn_residual):
        raise UnsolvableError(f"{mistake.text}. Read that way, HAND and EYE fit; as given, they do not.")


def _other_readings(pairs: PosePairs) -> Iterator[Explanation[PosePairs]]:
    """A sample of the pairs under each other convention, and with one mistake besides an inversion.

    Inverting either stream gives the same equation, so the data cannot say which of them is inverted.
    """
    rows = subsample(len(pairs.seconds), SETTINGS.convention_pairs)
    seconds, hand, eye = pairs.seconds[rows], pairs.base_from_hand[rows], pairs.target_from_eye[rows]
    inverted = (
        "One of the two looks inverted. HAND must be base_from_hand, and EYE target_from_eye: the camera's "
        "pose, and not the target's as solvePnP gives it"
    )
    mistakes = [
        (each.kind, f"HAND's {each.text}", each.undone, eye) for each in [*pose_conventions(hand)][1:]
    ]
    mistakes += [
        (each.kind, f"EYE's {each.text}", hand, each.undone) for each in [*pose_conventions(eye)][1:]
    ]
    mirrored = next(mirror_images(eye))  # the two transforms absorb the choice of the axis
    yield Explanation("inverted", inverted, PosePairs(seconds, hand, poses.invert(eye)))
    yield Explanation(mirrored.kind, mirrored.text, PosePairs(seconds, hand, mirrored.undone))
    for kind, text, other_hand, other_eye in mistakes:
        yield Explanation(kind, text, PosePairs(seconds, other_hand, other_eye))
        if kind == "quaternion_order":
            both = PosePairs(seconds, other_hand, poses.invert(other_eye))
            yield Explanation(kind, f"{text}. {inverted}", both)


def _closed_form_residual(pairs: PosePairs) -> float:
    fit = solve_hand_eye(pairs.base_from_hand, pairs.target_from_eye)
    state = HandEyeState(fit.hand_from_eye, fit.base_from_target, Clock())
    return _relative_residual(state.residuals(pairs), pairs)


def _check(solution: HandEyeSolution) -> None:
    """Refuse, or warn of, a wrong scale, a large residual and an uncertain position."""
    scale = estimate_scale(solution)
    if scale and abs(math.log(scale)) > SETTINGS.warn_log_scale:
        message = (
            f"HAND travels {scale:.4g} times as far as EYE. Check the units, and the target's printed size."
        )
        if abs(math.log(scale)) > SETTINGS.max_log_scale:
            raise UnsolvableError(message)
        warn("handeye_scale", message)

    rotation, position = solution.median_residuals
    residual = f"{1000 * position:.0f} mm and {math.degrees(rotation):.1f} degrees"
    if solution.relative_residual > SETTINGS.max_residual:
        raise UnsolvableError(
            f"No fixed transform joins HAND and EYE: the best leaves {residual}. Check that both are of one "
            "rigid body and one take, that the target stood still, and the sign of any --offset. An inverted "
            "or mirrored stream, or another order of the quaternions, does not explain it."
        )
    if solution.relative_residual > SETTINGS.warn_residual:
        message = f"The fit leaves {residual}, much for this motion. EYE may drift, or the mount flex."
        warn("handeye_residual", message)

    if (sigma := solution.position_sigma) > SETTINGS.warn_sigma_m:
        message = (
            f"The motion leaves the eye's position uncertain by {1000 * sigma:.0f} mm. {ROTATION_ADVICE}"
        )
        if sigma > SETTINGS.max_sigma_m:
            raise UnsolvableError(message)
        warn("handeye_uncertain", message)
