"""Which stream holds the images of which calibrated camera."""

import re
from collections.abc import Sequence
from typing import TypeVar

from p365_capture.recordings.fitting import side_by_side
from p365_capture.recordings.stream import Stream
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Camera, Rig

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
