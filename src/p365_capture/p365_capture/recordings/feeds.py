"""Fitting a calibration to the size and orientation of the images.

MERGED: Which stream holds the images of which calibrated camera.

MERGED: One rig file holds every device of a rig, and a recording often just one of them.

MERGED: A rig's cameras in one image, left to right, as they travel on a topic.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

import numpy as np

from p365_capture.recordings.stream import Frame, Layout, Stamped, Stream, size_text
from p365_core.formats.calibration import load_rig
from p365_core.geometry.arrays import Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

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


AnyStream = TypeVar("AnyStream", bound=Stream)


def base_topic(name: str) -> str:
    """A topic with its leading slash, and without the suffix of a compressed copy."""
    return "/" + name.strip("/").removesuffix("/compressed")


def is_rectified(topic: str) -> bool:
    return re.search(r"[/_]rect(ified)?([/_]|$)", topic) is not None


def find_stream(streams: Sequence[AnyStream], name: str) -> AnyStream | None:
    exact = (stream for stream in streams if stream.name.strip("/") == name.strip("/"))
    twins = (stream for stream in streams if base_topic(stream.name) == base_topic(name))
    return next(exact, None) or next(twins, None)


def distinct(streams: Sequence[AnyStream]) -> list[AnyStream]:
    """Without the compressed copies of other topics."""
    return [stream for stream in streams if find_stream(streams, base_topic(stream.name)) is stream]


def chosen_streams(streams: Sequence[AnyStream], use: Sequence[str]) -> list[AnyStream]:
    """For a recording that is its own calibration, so that `use` can only name its streams."""
    chosen = []
    for name in use:
        if (stream := find_stream(streams, name)) is None:
            raise _unknown(name, streams, [])
        chosen.append(stream)
    return list(dict.fromkeys(chosen)) or distinct(streams)


def pair(streams: Sequence[Stream], rig: Rig, use: Sequence[str], tracks: bool) -> dict[Camera, Stream]:
    """The cameras to use, in order. `tracks` follow the calibration's order by convention."""
    known = _by_name(streams, rig)
    cameras, loose = _apply_choice(streams, rig, use, known)
    wanted, present = cameras or list(rig.cameras), distinct(streams)
    if len(loose) == 1 and side_by_side(rig.cameras, loose[0]):
        known = dict.fromkeys(rig.cameras, loose[0])
    elif loose:
        known |= _in_order(loose, [camera for camera in wanted if camera not in known or not cameras], rig)
    elif known and not cameras:
        _warn_of_absent(rig, known)
    elif not known and len(present) == 1:
        known = _lone_stream(present[0], wanted, picked=bool(cameras))
    elif not known:
        known = _unnamed(present, rig, tracks)
    if missing := [camera for camera in cameras if camera not in known]:
        cause = f"there are no images for {_listed(missing)}; the recording has {_names(streams)}"
        raise InputError.at(streams[0].path, cause, "Leave that camera out of --use.")
    return {camera: known[camera] for camera in wanted if camera in known}


def _by_name(streams: Sequence[Stream], rig: Rig) -> dict[Camera, Stream]:
    """Pairs that the calibration's topics give, or else its cameras' names."""
    if len(distinct(streams)) == 1 and side_by_side(rig.cameras, streams[0]):
        return dict.fromkeys(rig.cameras, streams[0])
    known = {c: stream for c in rig.cameras if c.topic and (stream := find_stream(streams, c.topic))}
    if known or len(rig.cameras) == 1:  # a lone camera's name is often a default, and no evidence
        return known
    for camera in rig.cameras:
        named = [stream for stream in distinct(streams) if camera.name in stream.name.split("/")]
        if len(named) == 1 and named[0] not in known.values():
            known[camera] = named[0]
    return known


def _apply_choice(
    streams: Sequence[Stream], rig: Rig, use: Sequence[str], known: dict[Camera, Stream]
) -> tuple[list[Camera], list[Stream]]:
    """The cameras that `use` names, and the streams that it names but no camera does. Updates `known`."""
    cameras, loose = [], []
    for name in use:
        stream = find_stream(streams, name) if name else None
        named = [camera for camera in rig.cameras if camera.name == name]
        named = named or [c for c in rig.cameras if c.topic and base_topic(c.topic) == base_topic(name)]
        if stream is not None:
            named = named or [c for c, own in known.items() if base_topic(own.name) == base_topic(name)]
            known |= dict.fromkeys(named, stream)
        if named:
            cameras += named
        elif stream is not None:
            loose.append(stream)
        else:
            raise _unknown(name, streams, rig.names)
    return list(dict.fromkeys(cameras)), list(dict.fromkeys(loose))


def _warn_of_absent(rig: Rig, known: dict[Camera, Stream]) -> None:
    if absent := [camera for camera in rig.cameras if camera not in known]:
        first = next(camera for camera in rig.cameras if camera in known)
        known[first].warn(f"there are no images for {_listed(absent)}. Poses are those of {first.name}.")


def _lone_stream(stream: Stream, cameras: Sequence[Camera], picked: bool) -> dict[Camera, Stream]:
    first = cameras[0]
    if len(cameras) > 1 and not picked:
        stream.warn(
            f"the calibration has {len(cameras)} cameras ({_listed(cameras)}) for this one stream of "
            f"images, which is taken to be {first.name}. Choose with --use NAME."
        )
    elif first.topic and stream.is_topic:
        stream.warn(f"the calibration is for {first.topic}, and is used for this topic.")
    return {first: stream}


def _unnamed(streams: Sequence[Stream], rig: Rig, tracks: bool) -> dict[Camera, Stream]:
    """Tracks and subfolders have an order to go by. Topics have none."""
    if streams[0].is_topic:
        raise _ambiguous(streams, rig)
    pairs = _in_order(streams, rig.cameras, rig)
    if not tracks:
        listed = ", ".join(f"{stream.name} is {camera.name}" for camera, stream in pairs.items())
        streams[0].warn(f"the folders are not named as the cameras, and are taken in order: {listed}.")
    return pairs


def _in_order(streams: Sequence[Stream], cameras: Sequence[Camera], rig: Rig) -> dict[Camera, Stream]:
    if len(streams) != len(cameras):
        raise _ambiguous(streams, rig)
    return dict(zip(cameras, streams, strict=True))


def _ambiguous(streams: Sequence[Stream], rig: Rig) -> InputError:
    cause = f"nothing says how {_names(streams)} and the calibration's {_listed(rig.cameras)} go together"
    fix = f"Choose with --use NAME, such as: --use {rig.names[0]} --use {streams[0].name}"
    return InputError.at(streams[0].path, cause, fix)


def _unknown(name: str, streams: Sequence[Stream], cameras: Sequence[str]) -> InputError:
    choices = ", ".join(dict.fromkeys([*cameras, *(stream.name for stream in streams if stream.name)]))
    return InputError.at(f"--use {name}", f"{streams[0].path} has no such camera", f"Choose from {choices}.")


def _listed(cameras: Sequence[Camera]) -> str:
    return ", ".join(f"{camera.name} ({camera.topic})" if camera.topic else camera.name for camera in cameras)


def _names(streams: Sequence[Stream]) -> str:
    return ", ".join(stream.name or "one stream of images" for stream in streams)


def feeds_of(streams: Sequence[Stream], rig: Rig, use: Sequence[str], tracks: bool) -> list[Feed]:
    """The cameras that these streams show, in the whole rig's frame."""
    cameras = {camera.name: camera for camera in _recorded(streams, rig, use)}
    feeds = []
    for paired, stream in pair(streams, Rig(tuple(cameras.values())), use, tracks).items():
        camera = cameras[paired.name]
        device = next(device for device in rig.devices if camera in device)
        feeds.append(fit(camera, stream, rig.cameras if side_by_side(rig.cameras, stream) else device))
    if not use and rig.names[0] not in cameras:
        name = feeds[0].camera.name
        feeds[0].stream.warn(f"these images do not fit {rig.names[0]}. Poses are those of {name}.")
    return feeds


def _recorded(streams: Sequence[Stream], rig: Rig, use: Sequence[str]) -> Sequence[Camera]:
    """The first device whose shape the images have, unless topics or the whole rig explain them."""
    names = set(use) & set(rig.names)
    chosen = [stream for name in use if name not in names and (stream := find_stream(streams, name))]
    present = chosen or distinct(streams)
    by_topic = any(camera.topic and find_stream(present, camera.topic) for camera in rig.cameras)
    if len(rig.devices) == 1 or by_topic or len(present) == len(rig.cameras):
        return rig.cameras
    with suppress(InputError):  # a stream that cannot be read matters only if it is used
        if len(present) == 1 and side_by_side(rig.cameras, present[0]):
            return rig.cameras
        for device in rig.devices:
            if names <= {camera.name for camera in device} and _shows(present, device):
                return device
    return rig.cameras


def _shows(streams: Sequence[Stream], device: Sequence[Camera]) -> bool:
    if len(streams) == 1 and side_by_side(device, streams[0]):
        return True
    return len(streams) in (1, len(device)) and all(fits(device[0], stream) for stream in streams)


def join_images(frame: Frame, rig: Rig) -> Image:
    """The cameras are of one height. One that the frame lacks is black."""
    if len(rig.cameras) == 1:
        return frame.images[0]
    channels = next(iter(frame.images.values())).shape[2:]
    shapes = [(*camera.lens.known_size[::-1], *channels) for camera in rig.cameras]
    return np.hstack([frame.images.get(i, np.zeros(shape, np.uint8)) for i, shape in enumerate(shapes)])


class Splitter:
    """Cuts images of one `size` into frames, by the rules for a recording. `rig` is sized to them.

    `source` names the images in warnings and in InputErrors.
    """

    def __init__(self, camera: Rig | str | Path, size: tuple[int, int], source: str) -> None:
        self._stream = _Shape(source, size)
        given = camera if isinstance(camera, Rig) else load_rig(camera, size)
        self._feeds = feeds_of([self._stream], given, (), tracks=True)
        self.rig = Rig(tuple(feed.camera for feed in self._feeds), given.imu)

    def __call__(self, stamp: int, image: Image) -> Frame:
        if (size := image.shape[1::-1]) != self._stream.layout.size:
            cause = f"the image size changes from {size_text(self._stream.layout.size)} to {size_text(size)}"
            raise self._stream.error(cause, "Start again with the camera in one mode.")
        return Frame(stamp, {index: feed.cut(image) for index, feed in enumerate(self._feeds)})


class _Shape(Stream):
    """A stream of which only the size is known."""

    def __init__(self, source: str, size: tuple[int, int]) -> None:
        super().__init__(Path(source), "", None)
        self._layout = Layout(size)

    @property
    def layout(self) -> Layout:
        return self._layout

    def decode(self, colour: bool) -> Stamped:
        yield from ()
