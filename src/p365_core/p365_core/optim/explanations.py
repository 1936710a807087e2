"""Naming the mistake behind a poor fit, by undoing each likely one and fitting again.

A caller lists its `Explanation`s, each with a sample of the input as it would be without that mistake, and
gives a measure of misfit. `best_explanation` is the one rule by which a cause is named.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats

Sample = TypeVar("Sample")

MIN_GAIN = 3.0  # undoing the true mistake divides the misfit by more; a wrong one may halve it by chance


@dataclass(frozen=True, eq=False)
class Explanation(Generic[Sample]):
    """A mistake of some `kind`, the `text` that tells it to the user, and the input with it `undone`."""

    kind: str
    text: str
    undone: Sample


def best_explanation(
    candidates: Iterable[Explanation[Sample]],
    misfit: Callable[[Sample], float],
    as_given: float,
    limit: float = np.inf,
) -> Explanation[Sample] | None:
    """The candidate with the least misfit, or the first of equals. None unless that one explains the input.

    It must fit, with a misfit below `limit`, and do so `MIN_GAIN` times better than the input `as_given`.
    """
    best, least = None, min(limit, as_given / MIN_GAIN)
    for candidate in candidates:
        if (value := misfit(candidate.undone)) < least:
            best, least = candidate, value
    return best


def pose_conventions(given: Floats) -> Iterator[Explanation[Floats]]:
    """Poses (..., 4, 4) as each other convention reads them. The texts follow a subject, such as "HAND's"."""
    rotations, positions = given[..., :3, :3], given[..., :3, 3]
    yield Explanation("inverted", "poses look inverted", poses.invert(given))
    text = "rotations look inverted, though its positions do not"
    yield Explanation("inverted", text, poses.compose(rotations.swapaxes(-1, -2), positions))
    orders = {
        -1: "quaternions look w-first (w x y z). Write them as x y z w",
        1: "quaternions look like x y z w, in a format that has w first. Write them as w x y z",
    }
    for shift, text in orders.items():
        quaternions = np.roll(poses.quaternion_from_rotation(given), shift, -1)
        reordered = poses.compose(poses.rotation_from_quaternion(quaternions), positions)
        yield Explanation("quaternion_order", text, reordered)


def mirror_images(given: Floats) -> Iterator[Explanation[Floats]]:
    """Poses (..., 4, 4) with one axis of both the world and the body negated, as in a left-handed system.

    No fit can tell which of two trajectories is the left-handed one, so the texts name neither.
    """
    for axis, name in enumerate("xyz"):
        mirror = np.diag(np.where(np.arange(4) == axis, -1.0, 1.0))
        text = (
            "One of the two looks like the other's mirror image, as from left-handed axes. In that one, "
            f"negate {name}, {' and '.join(f'q{other}' for other in 'xyz' if other != name)}"
        )
        yield Explanation("mirrored", text, mirror @ given @ mirror)
