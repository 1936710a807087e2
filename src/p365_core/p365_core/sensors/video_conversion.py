"""What a conversion leaves in a video's images: two fields woven into one frame, and frames that repeat.

Both are found in a sparse sample of the pixels, so that an untouched video pays almost nothing.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from p365_core.geometry.arrays import Image


@dataclass(frozen=True)
class ConversionSettings:
    """Thresholds for finding fields and repeats. Differences are RMS, in grey levels."""

    sample_size: tuple[int, int] = (192, 48)  # about so many columns and rows
    min_difference: float = 4.0  # less may be noise, or the codec's
    # Adjacent rows of one exposure differ no more than rows two apart. Those of two fields in motion do.
    min_comb_ratio: float = 1.2
    # A repeat differs from its original by the codec's error, so many times less than a new frame does. A
    # trembling hand reaches 5 by chance, so the second ratio counts only once the first has been seen.
    first_repeat_ratio: float = 15.0
    repeat_ratio: float = 3.0
    max_repeats: int = 7  # in a row, as from 15 to 120 Hz; for longer, the camera stood still


SETTINGS = ConversionSettings()


def is_combed(image: Image) -> bool:
    """Whether the even and the odd rows of an image were exposed at different times."""
    rows = [_sample(image[first : len(image) - 2 + first]) for first in range(3)]
    adjacent, apart = _difference(rows[0], rows[1]), _difference(rows[0], rows[2])
    return adjacent > max(SETTINGS.min_difference, SETTINGS.min_comb_ratio * apart)


def one_field(image: Image, parity: int) -> Image:
    """The image with its even (`parity` 0) or odd rows in place, and the others interpolated by a cubic."""
    field, whole = np.ascontiguousarray(image[parity::2]), image.copy()
    cubic = np.array([[-1.0], [9], [9], [-1]]) / 16
    between = cv2.filter2D(field, -1, cubic, anchor=(0, 1 + parity), borderType=cv2.BORDER_REPLICATE)
    missing = whole[1 - parity :: 2]
    missing[: len(between)] = between[: len(missing)]
    missing[len(between) :] = field[-1]
    return whole


def without_repeats(
    frames: Iterable[tuple[int, Image]], on_repeat: Callable[[], None]
) -> Iterator[tuple[int, Image]]:
    """Stamped images without those that repeat the one before while the picture moves.

    A short run of images repeats if it changes far less than the steps into it and out of it do, and those
    steps are motion that goes on: not a turning point, and not a change of light. Only such a run is held
    back.
    """
    held: list[tuple[int, Image]] = []
    earlier = shown = previous = None  # samples: of the last two images passed on, and of the last received
    step_in, within, has_repeats = 0.0, 0.0, False
    for stamp, image in frames:
        sample = _sample(image)
        step, previous = _difference(previous, sample), sample
        ratio = SETTINGS.repeat_ratio if has_repeats else SETTINGS.first_repeat_ratio
        is_quiet = step_in > max(SETTINGS.min_difference, ratio * step)
        if shown is not None and earlier is None:  # no step leads into the first image
            is_quiet = step < SETTINGS.min_difference
        if is_quiet and len(held) < SETTINGS.max_repeats:
            held.append((stamp, image))
            within = max(within, step)
            continue
        resumes = step > max(SETTINGS.min_difference, ratio * within)
        moves_on = held and resumes and _difference(earlier, sample) >= step_in / 2
        if moves_on and SETTINGS.repeat_ratio * _change_of_light(shown, sample) < step:
            has_repeats = True
            on_repeat()
        else:
            yield from held
        held, within = [], 0.0
        earlier, shown, step_in = shown, sample, step
        yield stamp, image
    if not has_repeats:  # no step leads out of the last run
        yield from held


def _sample(image: Image) -> Image:
    """A sparse copy, of the green channel of a colour image. The odd step takes rows of both fields."""
    columns, rows = SETTINGS.sample_size
    grey = image[..., 1] if image.ndim == 3 else image
    return grey[:: len(grey) // rows | 1, :: grey.shape[1] // columns | 1].copy()


def _difference(first: Image | None, second: Image) -> float:
    if first is None or first.shape != second.shape or not first.size:
        return 0.0
    return float(cv2.norm(first, second, cv2.NORM_L2) / first.size**0.5)


def _change_of_light(first: Image | None, second: Image) -> float:
    """The part of the difference that the mean and the contrast make. Motion leaves both much as they are."""
    return float(np.linalg.norm(np.subtract(cv2.meanStdDev(first), cv2.meanStdDev(second))))
