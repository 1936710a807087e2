"""The usual mistakes. Each is undone on a sample of pairs, and named if most of the error goes with it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import UnsolvableError
from p365_eval.association import clocks as timing
from p365_eval.association.pairing import Pairs, pair_interpolated
from p365_eval.metrics.alignment import STILL, Alignment, align, body_rotation, lever_arm, spread, twisted

_SAMPLE, _LEAST_PAIRS = 1000, 10
_BETTER = 3  # times less error, for a mistake to be named
_BETTER_CLOCK = 1.5  # less will do for an offset, which has one unknown
_LEAST_MISFIT = 0.02
_UNLIKE = 0.4  # a position error of this share of the path's size: nothing fits
_LEAST_TURN, _LEAST_ARM, _LEAST_OFFSET = np.radians(1), 0.01, SECOND // 500
_SCALE_LIMIT = 1.08
_UNITS = {"millimetres": 0.001, "centimetres": 0.01, "inches": 0.0254, "feet": 0.3048}


@dataclass(frozen=True)
class Diagnosis:
    """`kind` is inverted, quaternion_order, body_frame, time_offset or scale."""

    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class Misfit:
    """What the best similarity leaves: metres RMS, mean radians, and the angle between its two rotations."""

    pairs: Pairs
    fit: Alignment
    position: float
    rotation: float
    gap: float

    @classmethod
    def of(cls, pairs: Pairs) -> "Misfit":
        moves = spread(pairs.reference) >= STILL and spread(pairs.estimate) > 1e-8
        fit = align(pairs, "sim3" if moves else "se3", separate=True)
        aligned = fit.apply(pairs.estimate)
        position = np.sqrt(((aligned - pairs.reference)[:, :3, 3] ** 2).sum(1).mean())
        rotation = poses.angle(aligned[:, :3, :3].swapaxes(1, 2) @ pairs.reference[:, :3, :3]).mean()
        return cls(pairs, fit, float(position), float(rotation), _gap(pairs, fit, position) if moves else 0.0)

    @property
    def shape(self) -> float:
        """The position error as a share of the path's size, which compares with an angle."""
        return self.position / max(spread(self.pairs.reference), 10 * STILL)

    @property
    def total(self) -> float:
        return self.shape + self.rotation + self.gap

    def with_body(self, reference_from_body: Floats) -> "Misfit":
        return Misfit.of(replace(self.pairs, reference=self.pairs.reference @ reference_from_body))


def diagnose(
    reference: Track, estimate: Track, pairs: Pairs, offset: int, body: Floats, scaled: bool
) -> list[Diagnosis]:
    """`offset` and `body` are those already applied, so that the advice can be followed as it stands."""
    if len(pairs) < _LEAST_PAIRS:
        return []
    oriented = reference.has_orientation and estimate.has_orientation
    now = Misfit.of(pairs.thinned(_SAMPLE))
    # A fitted body frame can imitate a simpler mistake, and the reference is the less likely to be wrong.
    found = [(1, *each) for each in _clock(reference, estimate, now, offset, oriented)]
    if oriented:
        found += [(1, *each) for each in _conventions(now, "estimate")]
        found += [(_BETTER, *each) for each in (*_conventions(now, "reference"), *_body(now, body))]
    ranked = [
        (doubt * (after.total + 1e-4), after, each) for doubt, after, each in found if after.shape < _UNLIKE
    ]
    if not ranked:
        return [*_scale(now, scaled)]
    _, after, likeliest = min(ranked, key=lambda entry: entry[0])
    return [likeliest, *_scale(after, scaled)]


def _gap(pairs: Pairs, fit: Alignment, noise: float) -> float:
    """A path that is no wider than its errors says nothing of the turn about its own length."""
    variances, axes = np.linalg.eigh(np.cov(pairs.reference[:, :3, 3].T))
    narrow = variances[1] < 4 * noise**2
    rotation = twisted(fit.rotation, axes[:, 2], fit.orientation) if narrow else fit.rotation
    return float(poses.angle(rotation.T @ fit.orientation))


def _conventions(now: Misfit, side: str) -> Iterator[tuple[Misfit, Diagnosis]]:
    if now.total < _LEAST_MISFIT:
        return
    for undone, kind, fault in _misreadings(getattr(now.pairs, side)):
        after = Misfit.of(replace(now.pairs, **{side: undone}))
        if _BETTER * after.total < now.total:
            yield after, Diagnosis(kind, f"The {side}'s {fault} {_gain(now, after)}")


def _misreadings(given: Floats) -> Iterator[tuple[Floats, str, str]]:
    fault = "poses look inverted (camera from world). Write the camera's pose in the world."
    yield poses.invert(given), "inverted", fault
    fault = "rotations look inverted, though its positions do not. Write the camera's pose in the world."
    yield poses.compose(given[:, :3, :3].swapaxes(1, 2), given[:, :3, 3]), "inverted", fault
    orders = {
        -1: "quaternions look w-first (w x y z). Write them as x y z w.",
        1: "quaternions look like x y z w, in a format that has w first. Write them as w x y z.",
    }
    for shift, fault in orders.items():
        turns = poses.rotation_from_quaternion(np.roll(poses.quaternion_from_rotation(given), shift, 1))
        yield poses.compose(turns, given[:, :3, 3]), "quaternion_order", fault


def _body(now: Misfit, applied: Floats) -> Iterator[tuple[Misfit, Diagnosis]]:
    arm = lever_arm(now.pairs, now.fit)
    moved = now.with_body(poses.compose(np.eye(3), arm))
    if not (displaced := np.linalg.norm(arm) > _LEAST_ARM and _BETTER * moved.position < now.position):
        arm, moved = np.zeros(3), now
    turn = body_rotation(moved.pairs, moved.fit)
    after = moved.with_body(poses.compose(turn))
    # Errors of position alone can part the two rotations, by less than they bend the path.
    doubt = 2 * (after.rotation + after.gap) + after.shape
    turned = poses.angle(turn) > _LEAST_TURN and (
        doubt < moved.rotation + moved.gap or _BETTER * after.rotation + 1e-4 < moved.rotation
    )
    if not turned:
        turn, after = np.eye(3), moved
    if turned or displaced:
        whole = applied @ poses.compose(turn, arm)
        numbers = np.append(whole[:3, 3], poses.quaternion_from_rotation(whole)).round(4) + 0.0
        message = (
            f"The two seem to describe different body frames, {np.degrees(poses.angle(turn)):.1f} deg and "
            f"{np.linalg.norm(arm):.3f} m apart. Give the calibrated transform with --estimate-frame; "
            f'the motion suggests "{" ".join(f"{value:g}" for value in numbers)}". {_gain(now, after)}'
        )
        yield after, Diagnosis("body_frame", message)


def _clock(
    reference: Track, estimate: Track, now: Misfit, applied: int, oriented: bool
) -> Iterator[tuple[Misfit, Diagnosis]]:
    try:
        offset = timing.find_offset(reference, estimate).nanoseconds
    except UnsolvableError:
        return
    if abs(offset) < _LEAST_OFFSET:
        return
    pairs = pair_interpolated(reference.trajectory, timing.shifted(estimate, offset).trajectory)
    if len(pairs) < _LEAST_PAIRS:
        return
    after = Misfit.of(pairs.thinned(_SAMPLE))
    errors = np.array([[each.position, each.rotation][: 1 + oriented] for each in (now, after)]) + 1e-5
    gains = errors[0] / errors[1]
    if gains.max() > _BETTER_CLOCK and gains.min() > 0.9:
        seconds = format_seconds(round(offset + applied, -5))[:-5]
        message = (
            f"The clocks seem to differ: the motions match best at an offset of {seconds} s. "
            f"Pass --time-offset {seconds}, or auto. {_gain(now, after, oriented)}"
        )
        yield after, Diagnosis("time_offset", message)


def _scale(misfit: Misfit, scaled: bool) -> Iterator[Diagnosis]:
    scale = misfit.fit.scale
    if 1 / _SCALE_LIMIT <= scale <= _SCALE_LIMIT or scale <= 0:
        return
    if misfit.shape > _UNLIKE:
        message = (
            f"The fitted scale is {scale:.4g}, and even then the two paths are not alike. "
            "Check that both files are of the same run."
        )
        yield Diagnosis("scale", message)
        return
    units = [
        f"The {side} may be in {name}."
        for name, metres in _UNITS.items()
        for side, factor in (("estimate", scale), ("reference", 1 / scale))
        if abs(factor / metres - 1) < 0.03
    ]
    cause = units[0] if units else "That is normal for one camera alone, and a fault for a metric system."
    effect = "The scores forgive it; --align se3 would not." if scaled else "The errors include it."
    yield Diagnosis("scale", f"The estimate needs a scale of {scale:.4g}, far from 1. {cause} {effect}")


def _gain(now: Misfit, after: Misfit, oriented: bool = True) -> str:
    before, left = (
        f"{each.position:.3f} m" + oriented * f" and {np.degrees(max(each.rotation, each.gap)):.2f} deg"
        for each in (now, after)
    )
    return f"That takes the best fit's error from {before} to {left}."
