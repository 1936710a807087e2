"""Why a recording's boards were not found, or do not fit: each likely mistake is tried on a sample.

A print that differs from its description in no length is used as it is, with a warning. Any other mistake is
named in the error. A recording whose boards are tracked well pays for none of this.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Image, subsample
from p365_core.optim.explanations import Explanation, best_explanation
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import silenced, warn
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.identify import MIRRORED, describe_boards, identify_images
from p365_gt.frontend.identification.layouts import count_agreeing
from p365_gt.frontend.identification.markers import (
    Markers,
    Style,
    aligned,
    likely_styles,
    read_markers,
    sample_images,
)
from p365_gt.frontend.identification.settings import SETTINGS
from p365_gt.frontend.journal import journal_in
from p365_gt.frontend.reading import holds_images, read_sequence
from p365_gt.mapping.model.observations import check_layout
from p365_gt.observations.sequence import SightingSequence

Result = TypeVar("Result")
_Counts = tuple[int, int]  # the markers that lie as described, and those that lie otherwise

_AS_PRINTED = "boards_as_printed"


class _Reading(NamedTuple):
    """Boards, and whether the images are to be flipped before they are searched."""

    boards: BoardSet
    mirrored: bool = False


class _ExplainedError(UnsolvableError):
    """Boards that give some poses, but that the explanation `found` fits far better."""

    def __init__(self, found: Explanation[_Reading]) -> None:
        super().__init__("The markers do not read as the boards file describes them.")
        self.found = found


def with_boards_as_printed(
    work: Callable[[BoardSet], Result], boards: BoardSet, path: Path, use: Sequence[str] = ()
) -> Result:
    """Do `work` on the recording at `path`. If it is unsolvable, test whether the boards are to blame.

    The work is then done again with the boards as they were printed, or its error says what the test found.
    """
    try:
        return work(boards)
    except UnsolvableError as error:
        found = error.found if isinstance(error, _ExplainedError) else None
        with silenced(), suppress(InputError):  # the work has said what is wrong with the part that it read
            found = found or (None if journal_in(path) else _explain(boards, path, use))
        if found is None:
            raise
        if found.kind != _AS_PRINTED or journal_in(path):  # a live run's images are gone
            # What a failure advises after its first sentence is guesswork, once the cause is known.
            failure = f"{str(error).partition('. ')[0].rstrip('.')}." if found.kind else error
            raise UnsolvableError(f"{failure} {found.text}.") from error
    warn("boards_as_printed", f"{found.text}. They are used as printed.")
    return work(found.undone.boards)


def check_snapshots(sequence: SightingSequence, boards: BoardSet) -> None:
    """Raise UnsolvableError for a mistake under which a few markers still read, and would give poses.

    Markers of another style are now and then misread, and then tracked poorly. Some lone markers read as
    other ids in a mirror, and no layout would show that.
    """
    images = [snapshot.image for snapshot in sequence.snapshots[:2]]
    is_poor = bool(images) and _is_tracked_poorly(sequence)
    if images and (is_poor or all(run.layout.marker_count == 1 for run in boards.runs)):
        candidates = [Explanation("mirrored", MIRRORED, _Reading(boards, True))]
        candidates += _variants(boards, likely_styles(images)) if is_poor else ()
        if found := _best(candidates, _counter(images, verify=is_poor), _Reading(boards)):
            raise _ExplainedError(found)


def _is_tracked_poorly(sequence: SightingSequence) -> bool:
    stats, tracked = sequence.stats, sequence.sightings[sequence.sightings.aligned]
    return bool(
        len(np.unique(tracked.frames)) < SETTINGS.min_tracked_share * len(sequence.stamps)
        or np.median(tracked.costs[:, 0] / tracked.counts) > SETTINGS.max_tracked_rms_px**2
        or abs(stats.marker_scale_error) > SETTINGS.max_tracked_scale_error * stats.aligned
    )


def check_usable(sequence: SightingSequence, boards: BoardSet) -> None:
    """Raise UnsolvableError unless the sequence shows the boards, and as they are described."""
    check_snapshots(sequence, boards)
    check_layout(sequence.stats)
    if not len(sequence.sightings):
        raise UnsolvableError("No board was found in any frame. Check the boards file and the calibration.")


def read_as_printed(
    path: Path, camera: Rig | AnyPath | None, boards: BoardSet, use: Sequence[str] = ()
) -> tuple[SightingSequence, BoardSet]:
    """A recording's sightings, and the boards that they are of. Raises UnsolvableError unless some fit."""

    def read(printed: BoardSet) -> tuple[SightingSequence, BoardSet]:
        sequence = read_sequence(path, camera, printed, use)
        check_usable(sequence, printed)
        return sequence, printed

    return with_boards_as_printed(read, boards, path, use)


def _explain(boards: BoardSet, path: Path, use: Sequence[str]) -> Explanation[_Reading] | None:
    """The mistake that the sample shows, or one of no kind that says what was ruled out. None if it fits."""
    if not holds_images(path):
        return _explain_detections(boards, path)
    images = list(sample_images(path, use, SETTINGS.explaining_images))
    count, given = _counter(images, verify=True), _Reading(boards)
    agreeing, others = count(given)
    mirrored = Explanation("mirrored", MIRRORED, _Reading(boards, True))
    if agreeing >= SETTINGS.min_board_markers and others < SETTINGS.max_board_misfit * agreeing:
        return _best([mirrored], count, given)
    styles = likely_styles(images)
    if found := _best([mirrored, *_variants(boards, styles)], count, given):
        return found
    if not (identified := identify_images(images, styles)):
        text = (
            f"In {len(images)} of its images, no marker of any of OpenCV's dictionaries can be read, whether "
            "mirrored, inverted or with a wider border"
        )
        return None if agreeing + others else Explanation("", text, given)
    text = (
        f"The images show other boards than the boards file describes: {describe_boards(identified.boards)}. "
        "`p365 boards --identify` writes their file"
    )
    is_mirrored = identified.style.mirrored
    shown = _Reading(identified.boards, is_mirrored)
    return _best([Explanation("layout", f"{MIRRORED}. {text}" if is_mirrored else text, shown)], count, given)


def _variants(boards: BoardSet, styles: Sequence[Style]) -> Iterator[Explanation[_Reading]]:
    """The boards in each of the styles, with their markers turned each way, and in either ChArUco pattern."""
    first, *_ = layouts = [run.layout for run in boards.runs]
    has_charuco = any(layout.kind == "charuco" for layout in layouts)
    rotations = dict.fromkeys((first.marker_rotation, 0, 180, 90, 270))
    patterns = (first.legacy, not first.legacy)[: 1 + has_charuco]
    for style, rotation, legacy in product(styles, rotations, patterns):
        values = {"border_bits": style.border_bits, "inverted": style.inverted, "marker_rotation": rotation}
        values |= {"legacy": legacy} if has_charuco else {}
        changes: dict[str, Any] = {
            key: value for key, value in values.items() if value != getattr(first, key)
        }
        if changes and not style.mirrored:
            keys = ", ".join(f"`{key}: {str(value).lower()}`" for key, value in changes.items())
            text = (
                f"The boards are not printed as their file says, but with {keys}. Put that in a "
                "boards.yaml, which `p365 boards --identify` can write"
            )
            runs = (replace(run, layout=replace(run.layout, **changes)) for run in boards.runs)
            yield Explanation(_AS_PRINTED, text, _Reading(BoardSet(runs)))


def _counter(images: Sequence[Image], verify: bool) -> Callable[[_Reading], _Counts]:
    """A function that counts a reading's markers in the images. Each style is searched for once.

    With `verify`, lone markers must match their whole pattern, since clutter may read as one.
    """

    @cache
    def views(style: Style, is_alone: bool) -> list[Markers]:
        found = [read_markers(image, style) for image in images]
        if verify and is_alone:
            return [aligned(image, style, view) for image, view in zip(images, found, strict=True)]
        return found

    def count(reading: _Reading) -> _Counts:
        layouts = [run.layout for run in reading.boards.runs]
        styles = {
            Style(each.dictionary, each.border_bits, each.inverted, reading.mirrored) for each in layouts
        }
        is_alone = all(layout.marker_count == 1 for layout in layouts)
        counts = [
            count_agreeing(views(style, is_alone), reading.boards, style.dictionary) for style in styles
        ]
        agreeing, others = np.sum(counts, 0).tolist()
        return agreeing, others

    return count


def _best(
    candidates: Sequence[Explanation[Result]], count: Callable[[Result], _Counts], given: Result
) -> Explanation[Result] | None:
    """The candidate that explains the markers, with the evidence added to its text.

    The misfit is the share of the markers that lie otherwise, or that another candidate has and this lacks.
    """
    counted = [Explanation(each.kind, each.text, (each.undone, count(each.undone))) for each in candidates]
    as_given = count(given)
    most = max([as_given[0], *(each.undone[1][0] for each in counted)])
    if most < SETTINGS.min_board_markers:
        return None

    def misfit(counts: _Counts) -> float:
        return (most - counts[0] + counts[1] + 1) / (most + 1)

    if misfit(as_given) < SETTINGS.max_board_misfit:
        return None
    best = best_explanation(
        counted, lambda each: misfit(each[1]), misfit(as_given), SETTINGS.max_board_misfit
    )
    if best is None:
        return None
    undone, (agreeing, _) = best.undone
    evidence = f"In a sample, {agreeing} markers fit that way, and {as_given[0]} as given"
    return Explanation(best.kind, f"{best.text}. {evidence}", undone)


def _explain_detections(boards: BoardSet, path: Path) -> Explanation[_Reading] | None:
    """The order of the corners in which a detections file fits the boards, if it is not OpenCV's."""
    table = read_detections(path)
    images = np.unique(np.column_stack([table.stamps, table.cameras]), axis=0)
    chosen = images[subsample(len(images), SETTINGS.explaining_images)]
    rows = [(table.stamps == stamp) & (table.cameras == camera) for stamp, camera in chosen]

    def count(order: list[int]) -> _Counts:
        views = [Markers(table.markers[each], table.corners[each][:, order].astype(float)) for each in rows]
        return count_agreeing(views, boards, None)

    given, *orders = ([(first + step * k) % 4 for k in range(4)] for step in (1, -1) for first in range(4))
    text = "{}: the corners are not in OpenCV's order. Write the present corners {}, {}, {} and {} as 0 to 3"
    found = _best(
        [Explanation("corner_order", text.format(path, *each), each) for each in orders], count, given
    )
    return Explanation(found.kind, found.text, _Reading(boards)) if found else None
