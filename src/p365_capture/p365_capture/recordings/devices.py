"""One rig file holds every device of a rig, and a recording often just one of them."""

from collections.abc import Sequence
from contextlib import suppress

from p365_capture.recordings.fitting import Feed, fit, fits, side_by_side
from p365_capture.recordings.pairing import distinct, find_stream, pair
from p365_capture.recordings.stream import Stream
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Camera, Rig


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
