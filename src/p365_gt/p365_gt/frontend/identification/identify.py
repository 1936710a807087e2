"""`p365 boards --identify`: the boards that a recording shows, and a boards file from one measured length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from p365_core.geometry.arrays import Image, subsample
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.targets.aruco import marker_bits
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.layouts import count_agreeing, infer_boards, scaled
from p365_gt.frontend.identification.markers import (
    Markers,
    Style,
    aligned,
    likely_styles,
    read_markers,
    sample_images,
    without_specks,
)
from p365_gt.frontend.identification.settings import SETTINGS

MIRRORED = (
    "The images are mirrored, as a front camera's or a webcam's may be. Turn that off, or flip them back: "
    "`ffmpeg -noautorotate -i IN -vf hflip OUT`, or vflip if they are upside down"
)


@dataclass(frozen=True, eq=False)
class Identified:
    """`boards` whose markers have a side of 1, and the `views` of their markers in the images searched.

    `other_styles` are those of further markers, which are not described.
    """

    boards: BoardSet
    style: Style
    views: list[Markers]
    other_styles: tuple[Style, ...] = ()

    @property
    def evidence(self) -> float:
        """The bits that were read. They count twice in a layout, and for less in a mirror.

        One dictionary holds its own mirror images, so that only a layout can speak for a mirror.
        """
        markers = sum(len(view.ids) for view in self.views)
        if self.boards[0].layout.kind != "marker":
            markers += count_agreeing(self.views, self.boards, None)[0]
        return markers * marker_bits(self.style.dictionary, 0).size / (1.5 if self.style.mirrored else 1)

    def describe(self) -> Iterator[str]:
        """Lines that say what was found, and what the images leave open."""
        seen = {marker for view in self.views for marker in view.ids.tolist()}
        listed = {marker for run in self.boards.runs for marker in run.ids}
        yield f"{len(seen)} markers in {len(self.views)} images: {describe_boards(self.boards)}."
        if len(self.boards) > 1:
            yield "All are taken to be of one size, which images alone cannot show."
        if unseen := listed - seen:
            yield f"Not seen, but taken to exist: ids {_ranges(unseen)}."
        if self.boards[0].layout.kind != "marker":
            yield "Count the rows on the print: one that is in no image is not known."
        if unlisted := seen - listed:
            yield f"Seen, but on no such board, and left out: ids {_ranges(unlisted)}."
        if others := sorted({style.dictionary for style in self.other_styles}):
            yield f"Markers of {', '.join(others)} are seen too, and left out. Film them by themselves."

    def measured(self, option: str, metres: float) -> BoardSet:
        """The boards in metres, from the length that `option` names."""
        layout = self.boards[0].layout
        sides = {"--width": layout.size[0], "--square-size": layout.square_size, "--marker-size": 1.0}[option]
        if not sides:
            raise InputError.at(option, "these are no ChArUco boards", "Give --width or --marker-size.")
        return scaled(self.boards, metres / sides)


def _ranges(ids: set[int]) -> str:
    starts, ends = (sorted(marker for marker in ids if marker + step not in ids) for step in (-1, 1))
    return ", ".join(f"{a}-{b}" if b > a else f"{a}" for a, b in zip(starts, ends, strict=True))


def identify_recording(path: Path, use: Sequence[str] = ()) -> Identified:
    """The boards with the most markers in a sample of the recording. Raises UnsolvableError without any."""
    count = SETTINGS.identifying_images
    images = list(progress(sample_images(path, use, count), f"Reading {path.name}", count))
    voters = [images[index] for index in subsample(len(images), SETTINGS.voting_images)]
    found = identify_images(voters, likely_styles(voters)) or identify_images(images, likely_styles(images))
    if found is None:
        raise UnsolvableError(
            f"{path}: no marker of any of OpenCV's dictionaries can be read in {len(images)} of its images. "
            "Film them sharply, with a marker at least 25 pixels wide. A plain chessboard has no markers."
        )
    if found.style.mirrored:
        raise UnsolvableError(
            f"{path}: {MIRRORED}. Only then do the markers read as {found.style.dictionary}."
        )
    return replace(_identify(images, found.style) or found, other_styles=found.other_styles)


def identify_images(images: Sequence[Image], styles: Sequence[Style]) -> Identified | None:
    """The boards of the style for which the images hold most evidence, or of the first of equals."""
    found = [each for style in styles if (each := _identify(images, style))]
    if not found:
        return None
    best = max(found, key=lambda each: each.evidence)
    others = (each.style for each in found if each.style.dictionary != best.style.dictionary)
    return replace(best, other_styles=tuple(style for style in others if not style.mirrored))


def _identify(images: Sequence[Image], style: Style) -> Identified | None:
    steps = progress(images, "Measuring markers", len(images))
    views = [aligned(image, style, read_markers(image, style)) for image in steps]
    boards = infer_boards(views, style)
    if boards is not None and boards[0].layout.kind == "marker":
        views = without_specks(views, style)
        boards = infer_boards(views, style)
    return None if boards is None else Identified(boards, style, views)


def describe_boards(boards: BoardSet) -> str:
    """Boards of one layout in the boards file's words, with lengths as shares of a marker's side."""
    layout = boards[0].layout
    parts = [f"kind {layout.kind}", f"dictionary {layout.dictionary}"]
    if layout.kind != "marker":
        key = "square_size" if layout.kind == "charuco" else "gap"
        share = getattr(layout, key) / layout.marker_size
        parts += [f"cols {layout.cols}", f"rows {layout.rows}", f"{key} {share:.3f} of marker_size"]
    parts += [f"border_bits {layout.border_bits}"]
    parts += [f"{key} true" for key in ("legacy", "inverted") if getattr(layout, key)]
    parts += [f"marker_rotation {layout.marker_rotation}"] * bool(layout.marker_rotation)
    parts += [f"first_id {run.first_id} with count {run.count}" for run in boards.runs]
    return ", ".join(parts)
