"""What the camera saw at chosen moments, from the recording that a `gt` result was solved from."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_capture.recordings.feeds import find_stream
from p365_capture.recordings.recording import open_streams
from p365_capture.recordings.stream import Stream
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.sensors.image_quality import ImageQuality, image_quality, thumbnail
from p365_eval.inputs.reference import Reference

_THUMBNAIL_PX = 480
_EARLY_NS = SECOND // 1000  # an image this much before a stamp is that stamp's own, rounded
_REACH_NS = SECOND // 4  # a later image shows another moment


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One image's `quality`, and a `thumbnail` of it as a JPEG."""

    quality: ImageQuality
    thumbnail: bytes


def take_snapshots(reference: Reference, stamps: Ints) -> dict[int, Snapshot]:
    """The first camera's image at each of the reference's `stamps` (m,), by stamp, where it has one.

    There are none unless the reference is of a `gt` result whose recording still exists and holds images.
    """
    if not (recording := reference.find_input("recording")):
        return {}
    settings = reference.summary["settings"]
    # A sensor's own stamps are on its own clock.
    is_sensor = Path(reference.track.source).parent.name == "sensors" and reference.track.kind != "gt"
    offset = round(settings.get("stamps_offset", 0) * SECOND) if is_sensor else 0
    wanted = np.unique(stamps).tolist()
    try:
        stream = _first_camera(reference, recording)
    except InputError:  # detections or a node's sightings, which hold no images
        return {}
    stream.run, snapshots = settings.get("run"), {}
    try:
        for index, snapshot in _snapshots(stream, [stamp + offset for stamp in wanted]):
            snapshots[wanted[index]] = snapshot
    except InputError as error:
        warn("event_images_unreadable", f"Some events have no image. {error}")
    return snapshots


def _first_camera(reference: Reference, recording: str) -> Stream:
    streams, camera = open_streams(recording), reference.own_rig and reference.own_rig.cameras[0]
    names = [camera.topic, camera.name] if camera else []
    names += reference.summary["settings"].get("use") or []
    return next(filter(None, (find_stream(streams, name) for name in names if name)), streams[0])


def _snapshots(stream: Stream, stamps: list[int]) -> Iterator[tuple[int, Snapshot]]:
    images = stream.sample([stamp - _EARLY_NS for stamp in stamps], _REACH_NS, colour=True)
    for index, image in progress(images, "Reading the events' images", len(stamps)):
        yield index, Snapshot(image_quality(image), thumbnail(image, _THUMBNAIL_PX))
