"""Fitting a calibration to the size and orientation of the images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from p365_capture.recordings.stream import Stream, size_text
from p365_core.geometry.arrays import Image
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera

Size = tuple[int, int]

# How far from the centre a principal point may lie, as a share of the image, where the size is not stated.
_SUSPECT_OFFSET, _WRONG_OFFSET = 0.05, 0.1


@dataclass(frozen=True, eq=False)
class Feed:
    """A camera, its lens sized to its images, and how those are cut from a stream's."""

    camera: Camera
    stream: Stream
    turns: int = 0
    left: int = 0

    def cut(self, stored: Image) -> Image:
        width = self.camera.lens.known_size[0]
        return np.ascontiguousarray(np.rot90(stored, self.turns)[:, self.left : self.left + width])


def side_by_side(cameras: Sequence[Camera], stream: Stream) -> bool:
    """Whether each image is all of these cameras in a row."""
    lenses = [camera.lens for camera in cameras]
    return len(lenses) > 1 and _arrangement(lenses, stream) is not None


def fits(camera: Camera, stream: Stream) -> bool:
    """Whether each image has the shape of this one camera's."""
    return _arrangement([camera.lens], stream) is not None


def fit(camera: Camera, stream: Stream, calibrated: Sequence[Camera]) -> Feed:
    """`calibrated` are all the cameras, chosen or not, that might share the stream's images."""
    row = calibrated if side_by_side(calibrated, stream) else (camera,)
    arrangement = _arrangement([member.lens for member in row], stream)
    if arrangement is None:
        raise stream.error(*_misfit(camera, stream.layout.size))
    turns, sizes = arrangement
    place = row.index(camera)
    _warn_of_guesses(camera, stream, sizes[place], turns)
    left = [0, *accumulate(width for width, _ in sizes)][place]
    readout = None if turns and camera.readout else camera.readout  # the shutter now runs along the columns
    return Feed(replace(camera, lens=camera.lens.resized(sizes[place]), readout=readout), stream, turns, left)


def _arrangement(lenses: Sequence[Lens], stream: Stream) -> tuple[int, list[Size]] | None:
    """The quarter turns, none if possible, that make the image these lenses in a row, and their sizes."""
    layout = stream.layout
    options = [(0, layout.size)]
    if layout.turns % 2 and not layout.mirrored:
        options.append((layout.turns, layout.size[::-1]))
    for turns, (width, height) in options:
        shares = [lens.size[0] / lens.size[1] if lens.size else 1.0 for lens in lenses]
        sizes = [(round(width * share / sum(shares)), height) for share in shares]
        if sum(part for part, _ in sizes) == width and all(map(_fits, lenses, sizes)):
            return turns, sizes
    return None


def _fits(lens: Lens, size: Size) -> bool:
    if lens.model == "equirect":
        return size[0] == 2 * size[1]
    if lens.size is None:
        return size[0] > 0 and _centre_offset(lens, size) <= _WRONG_OFFSET
    small, large = sorted((lens.size, size))
    return small[0] > 0 and abs(large[1] * small[0] / large[0] - small[1]) < 1  # scaling rounds to a pixel


def _centre_offset(lens: Lens, size: Size) -> float:
    return float(np.abs(np.add(lens.principal_point, 0.5) / size - 0.5).max())


def _off_centre(camera: Camera, size: Size) -> str:
    u, v = camera.lens.principal_point
    return (
        f"the calibration of {camera.name} states no image size, and its principal point ({u:.0f}, {v:.0f}) "
        f"is far from the centre of these {size_text(size)} images"
    )


def _misfit(camera: Camera, size: Size) -> tuple[str, str]:
    if camera.lens.model == "equirect":
        cause = f"the images are {size_text(size)}, but an equirectangular image is twice as wide as high"
        return cause, "Export the whole sphere, or give this camera's calibration with --camera."
    if camera.lens.size is None:
        return _off_centre(camera, size), "Use a calibration that states its image size."
    cause = (
        f"the images are {size_text(size)}, but {camera.name} was calibrated at "
        f"{size_text(camera.lens.size)}, which is another shape"
    )
    return cause, "Calibrate the camera in the mode in which it recorded."


def _warn_of_guesses(camera: Camera, stream: Stream, size: Size, turns: int) -> None:
    lens, layout = camera.lens, stream.layout
    if layout.mirrored or (layout.turns and not turns):
        asked = "mirrored" if layout.mirrored else f"turned by {90 * min(layout.turns, 4 - layout.turns)} deg"
        if layout.mirrored or layout.turns == 2 or layout.size[0] == layout.size[1]:
            stream.warn(
                f"the metadata asks for the images to be {asked}, and the calibration's size cannot tell "
                "whether it expects that. They are used as stored: the calibration must be for those."
            )
    if lens.model == "equirect":
        return
    if lens.size is None and _centre_offset(lens, size) > _SUSPECT_OFFSET:
        stream.warn(f"{_off_centre(camera, size)}. Check that it was made at this size.")
    if lens.size not in (None, size):
        stream.warn(
            f"{camera.name} was calibrated at {size_text(lens.known_size)} and is rescaled to "
            f"{size_text(size)}. That is right only if the images were scaled, not cropped."
        )
