"""Images from a UVC device or a network stream, as they arrive."""

import re
import time
from collections.abc import Iterator
from typing import Any

from p365_capture.recordings.stream import Stamped
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, P365Error

_PATIENCE = 10.0  # seconds to connect, and between packets
_DEVICE = re.compile(r"/dev/(video\d+|v4l/.+)")
_URL = re.compile(r"[a-z][a-z0-9+]*://.+", re.IGNORECASE)


def is_live(source: str) -> bool:
    return bool(_DEVICE.fullmatch(source) or _URL.fullmatch(source))


def shown_source(source: str) -> str:
    """Without a URL's password or query, since messages go to /rosout and into bags."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", source)


def live_images(source: str, colour: bool, options: dict[str, str]) -> Stamped:
    """`options` are FFmpeg's. Stamps are in Unix time.

    A device's are its driver's. A stream keeps its own steps, from when its first frame came.
    """
    import av

    from p365_capture.recordings.codec import Decoder

    device = bool(_DEVICE.fullmatch(source))
    options = {"timestamps": "abs", **options} if device else options
    try:
        container = av.open(source, format="v4l2" if device else None, options=options, timeout=_PATIENCE)
    except (av.FFmpegError, ValueError) as error:
        cause = f"cannot be opened ({getattr(error, 'strerror', None) or error})"
        raise InputError.at(shown_source(source), cause, "Check that the camera is on and free.") from None
    with container:
        if not container.streams.video:
            raise InputError.at(shown_source(source), "it sends no video", "Give a camera's stream.")
        track: Any = container.streams.video[0]
        decoder, origin = Decoder(track.codec_context), 0 if device else None
        for frame in decoder.frames(_packets(container, track, source)):
            stamp = time.time_ns()
            if frame.pts is not None:
                own = round(frame.pts * track.time_base * SECOND)
                origin = stamp - own if origin is None else origin
                stamp = origin + own
            yield stamp, decoder.image(frame, colour)


def _packets(container: Any, track: Any, source: str) -> Iterator[Any]:
    import av

    try:
        yield from container.demux(track)
    except av.FFmpegError as error:
        cause = f"the stream broke off ({error.strerror})"
        raise P365Error(f"{shown_source(source)}: {cause}. Check the connection.") from None
