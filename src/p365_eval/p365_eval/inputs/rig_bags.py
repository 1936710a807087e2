"""The camera, depth and frames that a rig's topics supply, by the same rules for eval_node and for bags."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p365_capture.rig import names
from p365_capture.rig.result_folders import recall_input
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_eval.inputs.body_frames import FrameSpec
from p365_eval.inputs.depth_sample import METRES, DepthSample, stratified_sample
from p365_eval.inputs.reference import Reference
from p365_eval.inputs.rig_frames import BodyResolver, body_named

if TYPE_CHECKING:
    from p365_core.formats.bags.reader import Bag
    from p365_core.sensors.lens import Lens

ZED_INFOS = names.ZED_SINCE_5_1.left_info, names.ZED_BEFORE_5_1.left_info, names.ZED_SINCE_5_1.depth_info
ZED_DEPTH = names.ZED_SINCE_5_1.depth
# Where eval_node's journal keeps the calibration and the pixels of depth that the node took from topics.
JOURNAL_INFO, JOURNAL_DEPTH = "/p365/eval/camera_info", "/p365/eval/depth"
JOURNAL_PARAMETERS = "parameters.json"  # in a journal's folder
_UNNAMED_BODY = names.file_frame("body")  # that of an exported file which names none


@dataclass(frozen=True)
class DepthTopicSettings:
    """How a depth topic is sampled."""

    # Depth is sampled from so many images and pixels in each, at first at this interval.
    max_depth_images: int = 100
    depth_pixels: int = 4000
    first_depth_interval_ns: int = SECOND // 10


SETTINGS = DepthTopicSettings()


class DepthReservoir:
    """A bounded sample of a depth topic. Images thin out so as to stay evenly spread over the run."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []
        self._interval = SETTINGS.first_depth_interval_ns
        self._last = -self._interval

    def offer(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> bool:
        """Offer an image, which `metres()` decodes only if it is due. Returns whether it was used."""
        if abs(stamp - self._last) < self._interval:
            return False
        self._last, sample = stamp, DepthSample()
        sample.add(sampled_pixels(metres()))
        if not len(sample.values):
            return False
        self._parts.append(sample.values)
        if len(self._parts) > SETTINGS.max_depth_images:
            self._parts, self._interval = self._parts[::2], 2 * self._interval
        return True

    @property
    def values(self) -> Floats:
        """The sampled depths (n,) in metres."""
        return np.concatenate(self._parts)


def sampled_pixels(image: NDArray[Any]) -> NDArray[Any]:
    """The pixels (n,) of a depth image that a `DepthReservoir` keeps."""
    return np.asarray(image.ravel()[stratified_sample(image.size, SETTINGS.depth_pixels)])


def depth_metres(message: Any) -> NDArray[Any]:
    """A depth message in metres. Integers are millimetres, as in REP 118. Raises ValueError."""
    from p365_eval.inputs.depth import depth_image

    pixels, storage = depth_image(message)
    if not storage.integers:
        return pixels
    return np.where(pixels < np.iinfo(pixels.dtype).max, pixels * np.float32(METRES["mm"]), np.nan)


def complete_from_bags(
    reference: Reference, estimate: Track, body: FrameSpec | None, camera: FrameSpec | None
) -> tuple[Reference, FrameSpec | None, FrameSpec | None]:
    """Fill in the camera, the depth, and the `body` and `camera` frames, as eval_node would from topics.

    The bags are those of the estimate, the reference, the camera and the depth, and those that a `gt` result
    was made from. What the user gave takes precedence. Bags that are not of p365's rig or journal change
    nothing.
    """
    bags = _open_bags(reference, estimate)
    if not bags:
        return reference, body, camera
    given = {role: frame for role, frame in (("estimate", body), ("camera", camera)) if frame is not None}
    lookup = cache(partial(_fixed_transform, bags))
    bodies, base, own = BodyResolver(given, lookup), _body_of(reference.track), _body_of(estimate)
    bodies.from_messages = {"reference": base, "estimate": own}
    # Either tf mounts the ZED, or the result's rig does and the bags know the ZED's own frames.
    on_rig = _is_of_rig(reference) and (
        lookup(names.RIG_FRAME, names.ZED_MOUNT_FRAME) is not None
        or (
            bodies.name("estimate").startswith("zed_")
            and reference.pose_of(names.ZED_MOUNT_FRAME) is not None
        )
    )
    on_rig &= estimate.body_frame not in (None, _UNNAMED_BODY) or body is not None or estimate.kind == "bag"
    reference, bodies.from_messages["camera"] = _with_scene(reference, bags, on_rig)
    if not on_rig and not any((bag.path / JOURNAL_PARAMETERS).is_file() for bag in bags):
        return reference, body, camera
    try:
        body, camera = bodies.resolve(reference)
    except UnsolvableError as error:
        cause = f"there is no fixed tf: {str(error).partition(': ')[2].partition('. ')[0] or error}"
        fix = "Record /tf_static, or give --estimate-frame and --camera-frame as transforms."
        raise InputError.at(estimate.source, cause, fix) from None
    for note in bodies.notes:
        text = note.replace("set estimate_frame", "give --estimate-frame")
        warn("body_frame_assumed", f"{text[0].upper()}{text[1:]}.")
    return reference, body, camera


def locate_frame(reference: Reference, frame: str) -> Floats | None:
    """A tf frame's pose (4, 4) in the reference's body, by its rig and its bags; None if they do not say."""
    if not (base := _body_of(reference.track)):
        return None
    lookup = cache(partial(_fixed_transform, _open_bags(reference, reference.track)))
    return BodyResolver(lookup=lookup).lookup(base, frame, reference)


def _body_of(track: Track) -> str:
    return body_named(track.world_frame or "", track.body_frame or "")


def _is_of_rig(reference: Reference) -> bool:
    """Whether the reference follows p365's rig, or one of the cameras of a result's rig."""
    base = _body_of(reference.track)
    return base == names.RIG_FRAME or reference.camera_in(base) is not None


def _bag_in(source: object) -> tuple[Path, str] | None:
    """The path and the topic, if `source` has the form BAG[:TOPIC]."""
    if not isinstance(source, str | Path):
        return None
    path, choice = split_choice(source)
    return (path, choice) if path.exists() and is_bag(path) else None


def _open_bags(reference: Reference, estimate: Track) -> list[Bag]:
    sources: list[object] = [track.source for track in (estimate, reference.track) if track.kind == "bag"]
    sources += [reference.camera, reference.depth]
    if result := reference.result:
        known = {name: recall_input(reference.summary, name, result) for name in ("recording", "stamps")}
        sources += [reference.find_input(name) for name, texts in known.items() if any(map(_bag_in, texts))]
    paths = dict.fromkeys(found[0] for found in map(_bag_in, sources) if found)
    if not paths:
        return []
    from p365_core.formats.bags.reader import Bag

    return [Bag(path) for path in paths]


def _fixed_transform(bags: list[Bag], a: str, b: str) -> Floats | None:
    from p365_core.formats.bags.reader import fixed_transforms

    found = (fixed_transforms(bag, [a, b]) for bag in bags)
    return next((np.asarray(each[1]) for each in found if each is not None), None)


def _with_scene(reference: Reference, bags: list[Bag], on_rig: bool) -> tuple[Reference, str]:
    """The reference with the bags' camera and depth, and that camera's optical frame if it is theirs."""
    camera, depth, unit, optical = reference.camera, reference.depth, reference.depth_unit, ""
    if chosen := _bag_in(camera):
        own = [bag for bag in bags if bag.path == chosen[0]]
        found = next(
            _topics(own, [f"/{chosen[1].strip('/')}"] if chosen[1] else [JOURNAL_INFO, *ZED_INFOS]), None
        )
        if found is None:
            raise InputError.at("--camera", f"{camera} has no such camera_info", "Give BAG:TOPIC.")
        camera, optical = _lens_in(*found)
    elif camera is None and (found := next(_topics(bags, [JOURNAL_INFO, *ZED_INFOS * on_rig]), None)):
        has_depth = depth is not None or any(_topics(bags, [JOURNAL_DEPTH, ZED_DEPTH]))
        camera, optical = _lens_in(*found) if has_depth else (None, "")
    if depth is None and (found := next(_topics(bags, [JOURNAL_DEPTH, *[ZED_DEPTH] * on_rig]), None)):
        depth, frame = _depth_in(*found)
        unit, optical = "m", optical or frame
    if camera is reference.camera and depth is reference.depth:
        return reference, optical
    return replace(reference, camera=camera, depth=depth, depth_unit=unit, _scenes={}), optical


def _topics(bags: list[Bag], wanted: list[str]) -> Iterator[tuple[Bag, str]]:
    for bag in bags:
        yield from ((bag, topic) for topic in wanted if topic in bag.topics and bag.topics[topic].count)


def _lens_in(bag: Bag, topic: str) -> tuple[Lens, str]:
    """The lens and the optical frame of a camera_info topic."""
    from p365_capture.recordings.bags import lens_of_info
    from p365_capture.recordings.feeds import is_rectified

    info = bag.first([topic])[topic]
    try:
        return lens_of_info(info, topic in ZED_INFOS or is_rectified(topic)), info.header.frame_id.lstrip("/")
    except (ValueError, AttributeError) as error:
        raise InputError.at(bag.path, f"this is no calibration: {error}", "Give --camera.", topic) from None


def _depth_in(bag: Bag, topic: str) -> tuple[Floats | None, str]:
    """A sample (n,) of a depth topic in metres, or None if no pixel is valid, and its optical frame."""
    from p365_core.formats.bags.reader import header_stamp

    images, frame, used = DepthReservoir(), "", False
    for message in bag.messages([topic]):
        content = message.decode()
        try:
            used |= images.offer(header_stamp(content), partial(depth_metres, content))
        except ValueError as error:
            raise InputError.at(bag.path, f"this is no depth: {error}", "Give --depth.", topic) from None
        frame = content.header.frame_id.lstrip("/")
    return images.values if used else None, frame
