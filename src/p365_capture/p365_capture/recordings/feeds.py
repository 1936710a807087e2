"""Matching the cameras of a calibration to the streams of a recording.

`match_feeds` does it in three steps. It picks the recorded device, since one rig file may hold several. It
assigns a stream to each camera, by topic, name or order. Then it fits each lens to the size and orientation
of the images, which may hold several cameras side by side. `Splitter` applies the same rules to images that
arrive on a topic, and `join_images` is its inverse.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np

from p365_capture.recordings.stream import SETTINGS, Frame, ImageLayout, StampedImages, Stream, size_text
from p365_core.formats.calibration import load_rig
from p365_core.geometry.arrays import Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

Size = tuple[int, int]

AnyStream = TypeVar("AnyStream", bound=Stream)


@dataclass(frozen=True, eq=False)
class Feed:
    """A camera whose lens is sized to its images, and the stream that supplies them.

    A stored image is rotated anticlockwise by `quarter_turns`, and stretched to `size` if its pixels are not
    square. The camera's part starts at column `left`.
    """

    camera: Camera
    stream: Stream
    size: Size
    quarter_turns: int = 0
    left: int = 0

    def cut(self, stored: Image) -> Image:
        """This camera's image, from one of the stream's."""
        image, width = np.rot90(stored, self.quarter_turns), self.camera.lens.known_size[0]
        if image.shape[1::-1] != self.size:
            image = cv2.resize(image, self.size, interpolation=cv2.INTER_CUBIC)
        return np.ascontiguousarray(image[:, self.left : self.left + width])


def match_feeds(streams: Sequence[Stream], rig: Rig, use: Sequence[str], tracks: bool) -> list[Feed]:
    """A feed for each camera of `rig` that the streams show. Poses stay in the whole rig's frame.

    `use` picks and orders cameras or streams by name. `tracks` says that the streams are a video's, which
    follow the calibration's order by convention.
    """
    cameras = {camera.name: camera for camera in _recorded_cameras(streams, rig, use)}
    feeds = []
    for paired, stream in _assign_streams(streams, Rig(tuple(cameras.values())), use, tracks).items():
        camera = cameras[paired.name]
        device = next(device for device in rig.devices if camera in device)
        feeds.append(
            fit_feed(camera, stream, rig.cameras if _is_side_by_side(rig.cameras, stream) else device)
        )
    if not use and rig.names[0] not in cameras:
        name = feeds[0].camera.name
        feeds[0].stream.warn(
            "camera_absent", f"these images do not fit {rig.names[0]}. Poses are those of {name}."
        )
    return feeds


def _recorded_cameras(streams: Sequence[Stream], rig: Rig, use: Sequence[str]) -> Sequence[Camera]:
    """The first device whose shape the images have, unless topics or the whole rig explain them."""
    names = set(use) & set(rig.names)
    chosen = [stream for name in use if name not in names and (stream := find_stream(streams, name))]
    present = chosen or _without_copies(streams)
    by_topic = any(camera.topic and find_stream(present, camera.topic) for camera in rig.cameras)
    if len(rig.devices) == 1 or by_topic or len(present) == len(rig.cameras):
        return rig.cameras
    with suppress(InputError):  # a stream that cannot be read matters only if it is used
        if len(present) == 1 and _is_side_by_side(rig.cameras, present[0]):
            return rig.cameras
        for device in rig.devices:
            if names <= {camera.name for camera in device} and _matches_device(present, device):
                return device
    return rig.cameras


def _matches_device(streams: Sequence[Stream], device: Sequence[Camera]) -> bool:
    """Whether the streams have the number and shape of this device's images."""
    if len(streams) == 1 and _is_side_by_side(device, streams[0]):
        return True
    return len(streams) in (1, len(device)) and all(_arrangement([device[0].lens], s) for s in streams)


def base_topic(name: str) -> str:
    """A topic with its leading slash, and without the suffix of a compressed copy."""
    return "/" + name.strip("/").removesuffix("/compressed")


def is_rectified(topic: str) -> bool:
    """Whether the topic's name marks its images as rectified, as `image_rect` does."""
    return re.search(r"[/_]rect(ified)?([/_]|$)", topic) is not None


def find_stream(streams: Sequence[AnyStream], name: str) -> AnyStream | None:
    """The stream of that name, or else its raw or compressed counterpart."""
    exact = (stream for stream in streams if stream.name.strip("/") == name.strip("/"))
    copies = (stream for stream in streams if base_topic(stream.name) == base_topic(name))
    return next(exact, None) or next(copies, None)


def chosen_streams(streams: Sequence[AnyStream], use: Sequence[str]) -> list[AnyStream]:
    """The streams that `use` names, by default all, where there is no calibration to name cameras."""
    chosen = []
    for name in use:
        if (stream := find_stream(streams, name)) is None:
            raise _unknown_name_error(name, streams, [])
        chosen.append(stream)
    return list(dict.fromkeys(chosen)) or _without_copies(streams)


def _without_copies(streams: Sequence[AnyStream]) -> list[AnyStream]:
    """The streams that are not compressed copies of other topics."""
    return [stream for stream in streams if find_stream(streams, base_topic(stream.name)) is stream]


def _assign_streams(
    streams: Sequence[Stream], rig: Rig, use: Sequence[str], tracks: bool
) -> dict[Camera, Stream]:
    """The stream of each camera to use, in order."""
    assigned = _assign_by_name(streams, rig)
    cameras, unassigned = _apply_choice(streams, rig, use, assigned)
    wanted, present = cameras or list(rig.cameras), _without_copies(streams)
    if len(unassigned) == 1 and _is_side_by_side(rig.cameras, unassigned[0]):
        assigned = dict.fromkeys(rig.cameras, unassigned[0])
    elif unassigned:
        assigned |= _assign_in_order(
            unassigned, [camera for camera in wanted if camera not in assigned or not cameras], rig
        )
    elif assigned and not cameras:
        _warn_of_absent(rig, assigned)
    elif not assigned and len(present) == 1:
        assigned = _assign_single(present[0], wanted, picked=bool(cameras))
    elif not assigned:
        assigned = _assign_unnamed(present, rig, tracks)
    _assign_by_part_of_name(streams, [camera for camera in cameras if not camera.topic], assigned)
    if missing := [camera for camera in cameras if camera not in assigned]:
        cause = f"there are no images for {_camera_list(missing)}; the recording has {_stream_list(streams)}"
        fix = "Leave that camera out of --use."
        if streams[0].is_topic and not missing[0].topic:
            fix = f"Name its topic too, as in --use {missing[0].name} --use TOPIC."
        raise InputError.at(streams[0].path, cause, fix)
    return {camera: assigned[camera] for camera in wanted if camera in assigned}


def _assign_by_name(streams: Sequence[Stream], rig: Rig) -> dict[Camera, Stream]:
    """Assign streams by the calibration's topics, or else by its cameras' names."""
    if len(_without_copies(streams)) == 1 and _is_side_by_side(rig.cameras, streams[0]):
        return dict.fromkeys(rig.cameras, streams[0])
    assigned = {c: stream for c in rig.cameras if c.topic and (stream := find_stream(streams, c.topic))}
    if not assigned and len(rig.cameras) > 1:  # a lone camera's name is often a default, and no evidence
        _assign_by_part_of_name(streams, rig.cameras, assigned)
    return assigned


def _assign_by_part_of_name(
    streams: Sequence[Stream], cameras: Sequence[Camera], assigned: dict[Camera, Stream]
) -> None:
    """Give each camera that has no stream the only one with its name in the path, as /zed/left/image has."""
    for camera in (camera for camera in cameras if camera not in assigned):
        named = [stream for stream in _without_copies(streams) if camera.name in stream.name.split("/")]
        if len(named) == 1 and named[0] not in assigned.values():
            assigned[camera] = named[0]


def _apply_choice(
    streams: Sequence[Stream], rig: Rig, use: Sequence[str], assigned: dict[Camera, Stream]
) -> tuple[list[Camera], list[Stream]]:
    """Resolve `use` into cameras, and streams that no camera claims. Updates `assigned`."""
    cameras, unassigned = [], []
    for name in use:
        stream = find_stream(streams, name) if name else None
        named = [camera for camera in rig.cameras if camera.name == name]
        named = named or [c for c in rig.cameras if c.topic and base_topic(c.topic) == base_topic(name)]
        if stream is not None:
            named = named or [c for c, own in assigned.items() if base_topic(own.name) == base_topic(name)]
            assigned |= dict.fromkeys(named, stream)
        if named:
            cameras += named
        elif stream is not None:
            unassigned.append(stream)
        else:
            raise _unknown_name_error(name, streams, rig.names)
    return list(dict.fromkeys(cameras)), list(dict.fromkeys(unassigned))


def _warn_of_absent(rig: Rig, assigned: dict[Camera, Stream]) -> None:
    if absent := [camera for camera in rig.cameras if camera not in assigned]:
        first = next(camera for camera in rig.cameras if camera in assigned)
        assigned[first].warn(
            "camera_absent",
            f"there are no images for {_camera_list(absent)}. Poses are those of {first.name}.",
        )


def _assign_single(stream: Stream, cameras: Sequence[Camera], picked: bool) -> dict[Camera, Stream]:
    """Give the only stream to the first camera, and warn if that is a guess."""
    first = cameras[0]
    if len(cameras) > 1 and not picked:
        stream.warn(
            "camera_assumed",
            f"the calibration has {len(cameras)} cameras ({_camera_list(cameras)}) for this one stream of "
            f"images, which is taken to be {first.name}. Choose with --use NAME.",
        )
    elif first.topic and stream.is_topic:
        stream.warn("camera_assumed", f"the calibration is for {first.topic}, and is used for this topic.")
    return {first: stream}


def _assign_unnamed(streams: Sequence[Stream], rig: Rig, tracks: bool) -> dict[Camera, Stream]:
    """Assign tracks or subfolders by their order. Topics have no order, and are refused."""
    if streams[0].is_topic:
        raise _ambiguity_error(streams, rig)
    pairs = _assign_in_order(streams, rig.cameras, rig)
    if not tracks:
        listed = ", ".join(f"{stream.name} is {camera.name}" for camera, stream in pairs.items())
        streams[0].warn(
            "camera_assumed", f"the folders are not named as the cameras, and are taken in order: {listed}."
        )
    return pairs


def _assign_in_order(streams: Sequence[Stream], cameras: Sequence[Camera], rig: Rig) -> dict[Camera, Stream]:
    if len(streams) != len(cameras):
        raise _ambiguity_error(streams, rig)
    return dict(zip(cameras, streams, strict=True))


def _ambiguity_error(streams: Sequence[Stream], rig: Rig) -> InputError:
    cameras = _camera_list(rig.cameras)
    cause = f"nothing says how {_stream_list(streams)} and the calibration's {cameras} go together"
    fix = f"Choose with --use NAME, such as: --use {rig.names[0]} --use {streams[0].name}"
    return InputError.at(streams[0].path, cause, fix)


def _unknown_name_error(name: str, streams: Sequence[Stream], cameras: Sequence[str]) -> InputError:
    choices = ", ".join(dict.fromkeys([*cameras, *(stream.name for stream in streams if stream.name)]))
    return InputError.at(f"--use {name}", f"{streams[0].path} has no such camera", f"Choose from {choices}.")


def _camera_list(cameras: Sequence[Camera]) -> str:
    return ", ".join(f"{camera.name} ({camera.topic})" if camera.topic else camera.name for camera in cameras)


def _stream_list(streams: Sequence[Stream]) -> str:
    return ", ".join(stream.name or "one stream of images" for stream in streams)


def fit_feed(camera: Camera, stream: Stream, calibrated: Sequence[Camera]) -> Feed:
    """Fit a camera to the size and orientation of a stream's images.

    `calibrated` are all the cameras, chosen or not, that might share those images side by side.
    """
    row = calibrated if _is_side_by_side(calibrated, stream) else (camera,)
    arrangement = _arrangement([member.lens for member in row], stream)
    if arrangement is None:
        raise stream.error(*_size_mismatch(camera, stream.layout.square_size))
    quarter_turns, sizes = arrangement
    index = row.index(camera)
    _warn_of_assumptions(camera, stream, sizes[index], quarter_turns)
    lefts = [0, *accumulate(width for width, _ in sizes)]
    # In a rotated image the shutter runs along the columns, which a readout cannot express.
    readout = None if quarter_turns and camera.readout else camera.readout
    fitted = replace(camera.resized(sizes[index]), readout=readout)
    return Feed(fitted, stream, (lefts[-1], sizes[0][1]), quarter_turns, lefts[index])


def _is_side_by_side(cameras: Sequence[Camera], stream: Stream) -> bool:
    """Whether each image holds all of these cameras in a row."""
    lenses = [camera.lens for camera in cameras]
    return len(lenses) > 1 and _arrangement(lenses, stream) is not None


def _arrangement(lenses: Sequence[Lens], stream: Stream) -> tuple[int, list[Size]] | None:
    """The quarter turns that make an image these lenses in a row, and each lens's image size.

    The stored orientation is preferred, and the shape of pixel that is nearer to the first lens's. None if
    the lenses do not fit.
    """
    layout, focals = stream.layout, dict(zip(lenses[0].parameter_names, lenses[0].parameters, strict=True))
    aspect = focals.get("fy", 1.0) / focals.get("fx", 1.0)
    is_for_stored = abs(aspect - layout.pixel_aspect) < abs(aspect - 1)
    shapes = [layout.size, layout.square_size] if is_for_stored else [layout.square_size, layout.size]
    options = [(0, shape) for shape in shapes]
    if layout.quarter_turns % 2 and not layout.mirrored:
        options += [(layout.quarter_turns, shape[::-1]) for shape in shapes]
    for quarter_turns, (width, height) in options:
        aspects = [lens.size[0] / lens.size[1] if lens.size else 1.0 for lens in lenses]
        sizes = [(round(width * aspect / sum(aspects)), height) for aspect in aspects]
        if sum(part for part, _ in sizes) == width and all(map(_fits_size, lenses, sizes)):
            return quarter_turns, sizes
    return None


def _fits_size(lens: Lens, size: Size) -> bool:
    """Whether images of this size can be the lens's, perhaps scaled."""
    if lens.model == "equirect":
        return size[0] == 2 * size[1]
    if lens.size is None:
        return size[0] > 0 and _centre_offset(lens, size) <= SETTINGS.max_principal_point_offset
    small, large = sorted((lens.size, size))
    return small[0] > 0 and abs(large[1] * small[0] / large[0] - small[1]) < 1  # scaling rounds to a pixel


def _centre_offset(lens: Lens, size: Size) -> float:
    """How far the principal point lies from the image's centre, as a share of the image."""
    return float(np.abs(np.add(lens.principal_point, 0.5) / size - 0.5).max())


def _off_centre_text(camera: Camera, size: Size) -> str:
    u, v = camera.lens.principal_point
    return (
        f"the calibration of {camera.name} states no image size, and its principal point ({u:.0f}, {v:.0f}) "
        f"is far from the centre of these {size_text(size)} images"
    )


def _size_mismatch(camera: Camera, size: Size) -> tuple[str, str]:
    """The cause and the remedy, for images that do not fit the camera."""
    if camera.lens.model == "equirect":
        cause = f"the images are {size_text(size)}, but an equirectangular image is twice as wide as high"
        return cause, "Export the whole sphere, or give this camera's calibration with --camera."
    if camera.lens.size is None:
        return _off_centre_text(camera, size), "Use a calibration that states its image size."
    cause = (
        f"the images are {size_text(size)}, but {camera.name} was calibrated at "
        f"{size_text(camera.lens.size)}, which is another shape"
    )
    if _fits_size(camera.lens, size[::-1]):
        fix = "If an editor or a phone turned them by 90 deg, turn them back; or calibrate on such images."
        return cause, fix
    return cause, "Calibrate the camera in the mode in which it recorded."


def _warn_of_assumptions(camera: Camera, stream: Stream, size: Size, quarter_turns: int) -> None:
    lens, layout = camera.lens, stream.layout
    if layout.mirrored or (layout.quarter_turns and not quarter_turns):
        degrees = 90 * min(layout.quarter_turns, 4 - layout.quarter_turns)
        asked = "mirrored" if layout.mirrored else f"turned by {degrees} deg"
        if layout.mirrored or layout.quarter_turns == 2 or layout.size[0] == layout.size[1]:
            stream.warn(
                "orientation_ambiguous",
                f"the metadata asks for the images to be {asked}, and the calibration's size cannot tell "
                "whether it expects that. They are used as stored: the calibration must be for those.",
            )
        else:
            stream.warn(
                "rotation_not_applied",
                f"the metadata asks for the images to be {asked}, and they are used as stored, at "
                f"{size_text(layout.size)}. OpenCV and FFmpeg turn them, so a SLAM system's camera frame may "
                "be rolled against these poses. To use them turned, give a calibration of that shape.",
            )
    if lens.model == "equirect":
        return
    if lens.size is None and _centre_offset(lens, size) > SETTINGS.suspect_principal_point_offset:
        stream.warn(
            "principal_point_off_centre",
            f"{_off_centre_text(camera, size)}. Check that it was made at this size.",
        )
    if lens.size not in (None, size):
        stream.warn(
            "calibration_rescaled",
            f"{camera.name} was calibrated at {size_text(lens.known_size)} and is rescaled to "
            f"{size_text(size)}. That is right only if the images were scaled, not cropped.",
        )


def join_images(frame: Frame, rig: Rig) -> Image:
    """Put a frame's images side by side. They must be of one height; a missing camera is black."""
    if len(rig.cameras) == 1:
        return frame.images[0]
    channels = next(iter(frame.images.values())).shape[2:]
    shapes = [(*camera.lens.known_size[::-1], *channels) for camera in rig.cameras]
    return np.hstack([frame.images.get(i, np.zeros(shape, np.uint8)) for i, shape in enumerate(shapes)])


class Splitter:
    """Cuts side-by-side images of one `size` (width, height) into frames.

    `rig` holds the cameras that they show, with lenses sized to them. `source` names the images in messages.
    """

    def __init__(self, camera: Rig | str | Path, size: tuple[int, int], source: str) -> None:
        self._stream = _SizeOnlyStream(source, size)
        given = camera if isinstance(camera, Rig) else load_rig(camera, size)
        self._feeds = match_feeds([self._stream], given, (), tracks=True)
        self.rig = Rig(tuple(feed.camera for feed in self._feeds), given.imu)

    def __call__(self, stamp: int, image: Image) -> Frame:
        if (size := image.shape[1::-1]) != self._stream.layout.size:
            cause = f"the image size changes from {size_text(self._stream.layout.size)} to {size_text(size)}"
            raise self._stream.error(cause, "Start again with the camera in one mode.")
        return Frame(stamp, {index: feed.cut(image) for index, feed in enumerate(self._feeds)})


class _SizeOnlyStream(Stream):
    """A stream of which only the size is known."""

    def __init__(self, source: str, size: tuple[int, int]) -> None:
        super().__init__(Path(source), "", None)
        self.layout = ImageLayout(size)

    def decode(self, colour: bool) -> StampedImages:
        yield from ()
