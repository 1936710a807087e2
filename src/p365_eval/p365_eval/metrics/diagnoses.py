"""Recognising the usual mistakes in a trajectory file: conventions, body frame, clock, jumps and unit.

Each mistake is undone on a subsample of the pairs. It is reported if that removes most of the error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.optim.explanations import Explanation, best_explanation, mirror_images, pose_conventions
from p365_core.runtime.errors import UnsolvableError
from p365_eval.metrics import alignment, clocks
from p365_eval.metrics.alignment import (
    Alignment,
    align,
    body_rotation,
    lever_arm,
    position_spread,
    rotate_towards,
)
from p365_eval.metrics.leaps import Leap, chord_marks
from p365_eval.metrics.pairing import Pairs, pair_tracks
from p365_eval.metrics.pose_errors import between

_UNITS = {"millimetres": 0.001, "centimetres": 0.01, "inches": 0.0254, "feet": 0.3048}


@dataclass(frozen=True)
class DiagnosisSettings:
    """Thresholds for naming a mistake. Errors without a unit are those of `FitErrors`: radians or shares."""

    # Hypotheses are tested on at most the first number of pairs, and not at all on fewer than the second.
    max_pairs: int = 1000
    min_pairs: int = 10
    # Undoing a mistake must divide the error by this. Less will do for a clock offset, which has one unknown,
    # provided that the other of position and rotation error gets hardly any worse.
    min_gain: int = 3
    min_clock_gain: float = 1.5
    min_other_gain: float = 0.9
    # With a smaller total error, no convention is wrong.
    min_total_error: float = 0.02
    # Added to errors that are compared, so that rounding does not decide between exact fits.
    error_floor: float = 1e-4
    # With a position error above this share of the path's size, the two paths do not fit at all.
    max_shape_error: float = 0.4
    # A smaller path is taken to have this size, so that standing still does not inflate that share.
    min_path_size_m: float = 0.05
    # A path narrower than this many position errors does not determine the rotation about its own length.
    narrow_path_sigmas: int = 2
    # Until the rig has turned this far in all, drift can imitate a lever arm or a small rotation of the body.
    # Only a rotation beyond the second figure is then believed: no working system misjudges its heading so.
    min_turning_rad: float = float(np.pi)
    gross_rotation_rad: float = float(np.radians(20))
    # It is measured only across the directions in which the path extends this many position errors.
    gross_extent_sigmas: int = 10
    # Smaller corrections are not reported.
    min_body_rotation_rad: float = float(np.radians(1))
    min_lever_arm_m: float = 0.01
    min_offset_ns: int = SECOND // 500
    # A leap that is smaller, or under this share of the run's error, is not what spoils the run, and
    # cutting there would only absorb drift. Only so many of the largest are undone.
    min_jump_m: float = 0.05
    min_jump_rad: float = float(np.radians(5))
    min_jump_share: float = 0.5
    max_jumps: int = 10
    # A scale beyond this or its inverse is reported. Within the tolerance of a unit's ratio, so is the unit.
    max_scale: float = 1.08
    unit_tolerance: float = 0.03


SETTINGS = DiagnosisSettings()


@dataclass(frozen=True)
class Diagnosis:
    """A likely mistake and its remedy.

    `kind` is inverted, quaternion_order, mirrored, body_frame, time_offset, jump, world_changed or scale.
    """

    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class FitErrors:
    """The errors that remain after the best similarity alignment.

    `position` is an RMS in metres and `rotation` a mean in radians. `gap` is the angle in radians between the
    rotation that fits the positions and that which fits the orientations.
    """

    pairs: Pairs
    fit: Alignment
    position: float
    rotation: float
    gap: float

    @classmethod
    def of(cls, pairs: Pairs) -> FitErrors:
        """Align the pairs and measure their errors. The scale is fitted only if both sides move."""
        limits = alignment.SETTINGS
        moves = (
            position_spread(pairs.reference) >= limits.min_spread_m
            and position_spread(pairs.estimate) > limits.zero_spread_m
        )
        fit = align(pairs, "sim3" if moves else "se3", separate=True)
        aligned = fit.apply(pairs.estimate)
        position = np.sqrt(((aligned - pairs.reference)[:, :3, 3] ** 2).sum(1).mean())
        rotation = poses.angle(aligned[:, :3, :3].swapaxes(1, 2) @ pairs.reference[:, :3, :3]).mean()
        gap = _rotation_gap(pairs, fit, SETTINGS.narrow_path_sigmas * position) if moves else 0.0
        return cls(pairs, fit, float(position), float(rotation), gap)

    @property
    def shape(self) -> float:
        """The position error as a share of the path's size, which is comparable with an angle."""
        return self.position / max(position_spread(self.pairs.reference), SETTINGS.min_path_size_m)

    @property
    def total(self) -> float:
        """One figure by which hypotheses are ranked."""
        return self.shape + self.rotation + self.gap

    def with_body(self, reference_from_body: Floats) -> FitErrors:
        """The errors if the estimate's body is at this pose (4, 4) in the reference's."""
        return FitErrors.of(replace(self.pairs, reference=self.pairs.reference @ reference_from_body))


def diagnose(
    reference: Track,
    estimate: Track,
    pairs: Pairs,
    leaps: Sequence[Leap],
    offset: int,
    body: Floats,
    scaled: bool,
) -> list[Diagnosis]:
    """The likeliest mistake, if any, and a remark on the scale if that is far from 1.

    `offset` (nanoseconds) and `body` (4, 4) are those already applied, so that the advice can be followed as
    it stands. `scaled` says whether the score fits a scale.
    """
    if len(pairs) < SETTINGS.min_pairs:
        return []
    oriented = reference.has_orientation and estimate.has_orientation
    current = FitErrors.of(pairs.subsampled(SETTINGS.max_pairs))
    # Each hypothesis has a penalty, by which its remaining error is multiplied for the ranking. A fitted body
    # frame can imitate a simpler mistake, and the reference is less likely to be wrong than the estimate.
    found = [(1, *each) for each in _test_clock(reference, estimate, current, offset, oriented)]
    if oriented:
        found += [(1, *each) for each in _test_conventions(current, "estimate")]
        found += [(1, *each) for each in _test_leaps(leaps, current)]
        less_likely = [*_test_conventions(current, "reference"), *_test_body_frame(current, body)]
        found += [(SETTINGS.min_gain, *each) for each in less_likely]
        # On a level path, a body that is upside down imitates a mirror, and is the commoner mistake.
        found += [(SETTINGS.min_gain**2, *each) for each in _test_handedness(current)]
    else:
        found += [(1, *each) for each in _test_mirrored_positions(current)]
    ranked = [
        (penalty * (after.total + SETTINGS.error_floor), after, each)
        for penalty, after, each in found
        if after.shape < SETTINGS.max_shape_error
    ]
    if not ranked:
        return [*_test_scale(current, scaled)]
    _, after, likeliest = min(ranked, key=lambda entry: entry[0])
    return [likeliest, *_test_scale(after, scaled)]


def _rotation_gap(pairs: Pairs, fit: Alignment, min_width: float) -> float:
    """`FitErrors.gap`, without the rotation about a path narrower than `min_width` metres RMS."""
    variances, axes = np.linalg.eigh(np.cov(pairs.reference[:, :3, 3].T))
    narrow = variances[1] < min_width**2
    rotation = rotate_towards(fit.rotation, axes[:, 2], fit.orientation) if narrow else fit.rotation
    return float(poses.angle(rotation.T @ fit.orientation))


def _test_conventions(current: FitErrors, side: str) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """Yield the other pose convention under which one `side` fits much better, with its errors."""
    if best := _best_reading(current, side, pose_conventions(getattr(current.pairs, side))):
        after, mistake = best
        fix = " Write the camera's pose in the world." if mistake.kind == "inverted" else ""
        message = f"The {side}'s {mistake.text}.{fix} {_improvement_text(current, after)}"
        yield after, Diagnosis(mistake.kind, message)


def _test_handedness(current: FitErrors) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """Yield the mirror image of the estimate, if that fits much better."""
    if best := _best_reading(current, "estimate", mirror_images(current.pairs.estimate)):
        after, mistake = best
        yield after, Diagnosis(mistake.kind, f"{mistake.text}. {_improvement_text(current, after)}")


def _test_mirrored_positions(current: FitErrors) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """`_test_handedness` by the positions alone, for which any axis will do."""
    mirror = next(mirror_images(current.pairs.estimate))
    after = FitErrors.of(replace(current.pairs, estimate=mirror.undone))
    if current.shape > SETTINGS.min_total_error and SETTINGS.min_gain * after.position < current.position:
        yield after, Diagnosis(mirror.kind, f"{mirror.text}. {_improvement_text(current, after, False)}")


def _best_reading(
    current: FitErrors, side: str, readings: Iterable[Explanation[Floats]]
) -> tuple[FitErrors, Explanation[Floats]] | None:
    """The other reading of one `side`'s poses that explains the error, if any, and the errors under it."""

    def errors(undone: Floats) -> FitErrors:
        sides = (current.pairs.reference, undone) if side == "estimate" else (undone, current.pairs.estimate)
        return FitErrors.of(Pairs(current.pairs.stamps, *sides))

    if current.total < SETTINGS.min_total_error:
        return None
    best = best_explanation(readings, lambda undone: errors(undone).total, current.total)
    return (errors(best.undone), best) if best else None


def _test_body_frame(current: FitErrors, applied: Floats) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """Yield a fixed lever arm and rotation between the two bodies, if they explain the error."""
    sample = current.pairs.reference[chord_marks(current.pairs.stamps)]
    has_turned = poses.angle(between(sample[:-1], sample[1:])).sum() > SETTINGS.min_turning_rad
    extent = SETTINGS.gross_extent_sigmas * current.position
    has_moved = position_spread(current.pairs.reference) > extent
    gross = has_moved and _rotation_gap(current.pairs, current.fit, extent) > SETTINGS.gross_rotation_rad
    if not has_turned and not gross:
        return
    arm = lever_arm(current.pairs, current.fit)
    moved = current.with_body(poses.compose(np.eye(3), arm))
    improved = SETTINGS.min_gain * moved.position < current.position
    displaced = has_turned and improved and np.linalg.norm(arm) > SETTINGS.min_lever_arm_m
    if not displaced:
        arm, moved = np.zeros(3), current
    rotation = body_rotation(moved.pairs, moved.fit)
    after = moved.with_body(poses.compose(rotation))
    # Position errors alone can separate the two fitted rotations, but by less than they deform the path.
    explained = 2 * (after.rotation + after.gap) + after.shape < moved.rotation + moved.gap
    reduced = SETTINGS.min_gain * after.rotation + SETTINGS.error_floor < moved.rotation
    rotated = poses.angle(rotation) > SETTINGS.min_body_rotation_rad and (explained or reduced)
    if not rotated:
        rotation, after = np.eye(3), moved
    if rotated or displaced:
        numbers = poses.to_values(applied @ poses.compose(rotation, arm)).round(4) + 0.0
        degrees = np.degrees(poses.angle(rotation))
        message = (
            f"The two seem to describe different body frames, {degrees:.1f} deg and "
            f"{np.linalg.norm(arm):.3f} m apart. Give the calibrated transform with --estimate-frame; "
            f'the motion suggests "{" ".join(f"{value:g}" for value in numbers)}". '
            f"{_improvement_text(current, after)}"
        )
        yield after, Diagnosis("body_frame", message)


def _test_clock(
    reference: Track, estimate: Track, current: FitErrors, applied: int, oriented: bool
) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """Yield a clock offset, if it explains the error."""
    try:
        offset = clocks.find_offset(reference, estimate).nanoseconds
    except UnsolvableError:
        return
    if abs(offset) < SETTINGS.min_offset_ns:
        return
    pairs = pair_tracks(reference, clocks.shifted(estimate, offset))
    if len(pairs) < SETTINGS.min_pairs:
        return
    after = FitErrors.of(pairs.subsampled(SETTINGS.max_pairs))
    errors = np.array([[each.position, each.rotation][: 1 + oriented] for each in (current, after)]) + 1e-5
    gains = errors[0] / errors[1]
    if gains.max() > SETTINGS.min_clock_gain and gains.min() > SETTINGS.min_other_gain:
        seconds = clocks.offset_text(offset + applied)
        message = (
            f"The clocks seem to differ: the motions match best at an offset of {seconds} s. "
            f"Pass --time-offset {seconds}, or auto. {_improvement_text(current, after, oriented)}"
        )
        yield after, Diagnosis("time_offset", message)


def _test_leaps(leaps: Sequence[Leap], current: FitErrors) -> Iterator[tuple[FitErrors, Diagnosis]]:
    """Yield the few leaps by which one side moves to another world, if they explain the error."""
    pairs = current.pairs
    metres = max(SETTINGS.min_jump_m, SETTINGS.min_jump_share * current.position)
    radians = max(SETTINGS.min_jump_rad, SETTINGS.min_jump_share * current.rotation)
    large = [each for each in leaps if each.distance > metres or each.angle > radians]
    large = sorted(large, key=lambda leap: -leap.distance)[: SETTINGS.max_jumps]
    # Each part is aligned by itself, and a part too short for that is left out.
    parts = np.split(
        np.arange(len(pairs)), np.searchsorted(pairs.stamps, sorted(each.stamp for each in large))
    )
    parts = [rows for rows in parts if len(rows) >= SETTINGS.min_pairs]
    if len(parts) < 2:
        return
    aligned = [FitErrors.of(pairs[rows]).fit.apply(pairs.estimate[rows]) for rows in parts]
    after = FitErrors.of(replace(pairs[np.concatenate(parts)], estimate=np.concatenate(aligned)))
    if SETTINGS.min_gain * after.total > current.total:
        return
    leap, count = large[0], f", the largest of {len(leaps)} jumps" if len(leaps) > 1 else ""
    size = f"{leap.distance:.2f} m and {np.degrees(leap.angle):.0f} deg at {leap.stamp / SECOND:.3f} s{count}"
    if leap.kind == "reference":
        kind, fault = "world_changed", f"The reference's world changes by {size}, as after a restart without"
        fault += " its map. This score is not the estimate's fault: solve the whole take with p365 gt."
    elif leap.kind == "reset":
        kind, fault = (
            "jump",
            f"The estimate jumps by {size}, to a new origin. To undo that, pass --join-resets.",
        )
    else:
        kind, fault = "jump", f"The estimate jumps by {size}, as at a relocalisation or a loop closure."
    remaining = f"{after.position:.3f} m, where the whole has {current.position:.3f} m"
    yield after, Diagnosis(kind, f"{fault} Aligned part by part, the error is {remaining}.")


def _test_scale(errors: FitErrors, scaled: bool) -> Iterator[Diagnosis]:
    """Yield a remark on a scale that is far from 1."""
    scale = errors.fit.scale
    if 1 / SETTINGS.max_scale <= scale <= SETTINGS.max_scale or scale <= 0:
        return
    if errors.shape > SETTINGS.max_shape_error:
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
        if abs(factor / metres - 1) < SETTINGS.unit_tolerance
    ]
    cause = units[0] if units else "That is normal for one camera alone, and a fault for a metric system."
    effect = "The scores forgive it; --align se3 would not." if scaled else "The errors include it."
    yield Diagnosis("scale", f"The estimate needs a scale of {scale:.4g}, far from 1. {cause} {effect}")


def _improvement_text(current: FitErrors, after: FitErrors, oriented: bool = True) -> str:
    before, remaining = (
        f"{each.position:.3f} m" + oriented * f" and {np.degrees(max(each.rotation, each.gap)):.2f} deg"
        for each in (current, after)
    )
    return f"That takes the best fit's error from {before} to {remaining}."
