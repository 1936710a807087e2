"""H.264 video with true presentation times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from p365_core.geometry.arrays import Image
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError

# Other containers round presentation times, Matroska to milliseconds.
_FORMATS = {".mp4": "mp4", ".mov": "mov", ".insv": "mp4"}
_MAX_SIDE_PX = 16384
_MAX_GAP_TICKS = 2**31 - 1
_FULL_RANGE, _BT601 = 2, 6  # FFmpeg's AVCOL_RANGE_JPEG and AVCOL_SPC_SMPTE170M


class VideoWriter:
    """A context manager that writes a video of `size` (width, height), whole or not at all.

    Presentation times count from the first stamp. They are exact for whole frame periods and
    otherwise good to a microsecond. Luma is full range, so grey levels are stored as they are.
    """

    def __init__(
        self, path: Path | str, size: tuple[int, int], fps: float, crf: int = 17, tracks: int = 1
    ) -> None:
        self.path, self.size, self._crf = Path(path), size, crf
        if self.path.suffix.lower() not in _FORMATS:
            raise InputError.at(path, "a video is written as MP4 or MOV", "End its name with .mp4.")
        check_size(size, self.path.name)
        self._rate = Fraction(fps).limit_denominator(1001)
        self._ticks_per_second = _ticks_per_second(self._rate)
        self._first_stamp: int | None = None
        self._last_ticks = [-1] * tracks

    def __enter__(self) -> VideoWriter:
        self._session = self._open()
        self._session.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._session.__exit__(*error)

    def write(self, image: Image, stamp_ns: int, track: int = 0) -> None:
        """Add a grey (height, width) or RGB (height, width, 3) image. Stamps must increase."""
        width, height = self.size
        if image.dtype != np.uint8 or image.shape not in ((height, width), (height, width, 3)):
            raise ValueError(f"expected {width}x{height} grey or RGB uint8, not {image.shape} {image.dtype}")
        frame = av.VideoFrame.from_ndarray(_yuv420(image), format="yuv420p")
        frame.pts, frame.time_base = self._tick(int(stamp_ns), track), Fraction(1, self._ticks_per_second)
        self._mux(frame, track)

    @contextmanager
    def _open(self) -> Iterator[None]:
        form = _FORMATS[self.path.suffix.lower()]
        with whole_file(self.path) as scratch, av.open(f"file:{scratch}", "w", form) as self._container:
            self._streams = [self._add_stream() for _ in self._last_ticks]
            self._container.start_encoding()
            yield
            for track in range(len(self._streams)):
                self._mux(None, track)

    def _add_stream(self) -> av.VideoStream:
        # Without B-frames, decoding order is presentation order and no edit list shifts the times.
        options = {"crf": str(self._crf), "preset": "superfast", "bf": "0"}
        stream = self._container.add_stream("libx264", self._rate, options)
        assert isinstance(stream, av.VideoStream)
        codec = stream.codec_context
        (codec.width, codec.height), codec.pix_fmt = self.size, "yuv420p"
        codec.color_range, codec.colorspace, codec.thread_type = _FULL_RANGE, _BT601, "FRAME"
        codec.time_base = stream.time_base = Fraction(1, self._ticks_per_second)
        return stream

    def _mux(self, frame: av.VideoFrame | None, track: int) -> None:
        for packet in self._streams[track].encode(frame):
            packet.duration = round(self._ticks_per_second / self._rate)
            self._container.mux(packet)

    def _tick(self, stamp: int, track: int) -> int:
        """A stamp's presentation time in ticks, checked to follow the track's last one."""
        if self._first_stamp is None:
            self._first_stamp = stamp
        tick = round(Fraction((stamp - self._first_stamp) * self._ticks_per_second, SECOND))
        if not 0 < tick - self._last_ticks[track] <= _MAX_GAP_TICKS:
            gap = (tick - self._last_ticks[track]) / self._ticks_per_second
            cause = f"a video cannot hold a frame that comes {gap:g} s after the one before"
            raise InputError.at(self.path.name, cause, "Write images instead, or split the recording there.")
        self._last_ticks[track] = tick
        return tick


def check_size(size: tuple[int, int], source: str) -> None:
    """Refuse a (width, height) that H.264 in 4:2:0 cannot hold. `source` is named in the error."""
    if any(side % 2 or not 0 < side <= _MAX_SIDE_PX for side in size):
        cause = f"a video cannot be {size[0]}x{size[1]}"
        raise InputError.at(source, cause, f"Choose an even width and height of at most {_MAX_SIDE_PX}.")


def _ticks_per_second(rate: Fraction) -> int:
    """A time base that holds the frame period exactly, and microseconds too if long gaps still fit."""
    both = math.lcm(rate.numerator, 10**6)
    return both if both <= 10**7 else rate.numerator * math.ceil(10**6 / rate.numerator)


def _yuv420(image: Image) -> Image:
    """A grey or RGB image as full-range planar YUV 4:2:0, of shape (height * 3 / 2, width)."""
    height, width = image.shape[:2]
    planes = np.full((height * 3 // 2, width), 128, np.uint8)
    if image.ndim == 2:
        planes[:height] = image
        return planes
    ycrcb = cv2.cvtColor(image, cv2.COLOR_RGB2YCrCb)
    half = cv2.resize(ycrcb, (width // 2, height // 2), interpolation=cv2.INTER_AREA)
    planes[:height] = ycrcb[..., 0]
    planes[height:] = np.stack([half[..., 2], half[..., 1]]).reshape(-1, width)
    return planes
