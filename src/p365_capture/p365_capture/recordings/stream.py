"""One sequence of images: a video track, a folder or a topic."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

from p365_core.geometry.arrays import Image
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import InputError

logger = logging.getLogger(__name__)

NEVER = 2**63 - 1  # the stamp of an image beyond the end

Stamped = Generator[tuple[int, Image], None, None]

_LONGEST_STEP_BACK = SECOND  # less is an image delivered late; more is a clock that was reset


@dataclass(frozen=True)
class Layout:
    """The stored (width, height), and what the metadata asks a viewer to do: anticlockwise quarter turns."""

    size: tuple[int, int]
    turns: int = 0
    mirrored: bool = False


class Stream(ABC):
    """`name` tells it from the other streams of the recording at `path`."""

    is_topic = False

    def __init__(self, path: Path, name: str, length: int | None, timed: bool = True) -> None:
        self.path, self.name, self.length, self.timed = path, name, length, timed
        self._warned: set[str] = set()

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def decode(self, colour: bool) -> Stamped:
        """Every image with its stamp, as stored."""

    def stamp_of(self, index: int) -> int | None:
        """The stamp of that image, if `decode_from` can reach it without decoding those before."""
        return None

    def decode_from(self, colour: bool, since: int) -> Stamped:
        """As `decode`, but it may leave out images from before the stamp `since`."""
        return self.decode(colour)

    def read(self, colour: bool, since: int | None = None) -> Stamped:
        """The images, all of one size, at strictly increasing stamps. See `decode_from` for `since`."""
        last, late = None, 0
        try:
            for stamp, image in self.decode(colour) if since is None else self.decode_from(colour, since):
                if image.shape[1::-1] != self.layout.size:
                    sizes = f"{size_text(self.layout.size)} to {size_text(image.shape[1::-1])}"
                    cause = f"the image size changes from {sizes} at {format_seconds(stamp)} s"
                    raise self.error(cause, "Split the recording there.")
                if last is None or stamp > last:
                    last = stamp
                    yield stamp, image
                elif last - stamp > _LONGEST_STEP_BACK:
                    cause = f"time jumps back from {format_seconds(last)} s to {format_seconds(stamp)} s"
                    raise self.error(cause, "Split the recording there.")
                else:
                    late += 1
        finally:  # a reader of a span stops early, and is told too
            if late:
                self.warn(f"{late} images were left out, because their stamps repeat or run backwards.")

    def error(self, cause: str, fix: str) -> InputError:
        return InputError.at(self.path, cause, fix, self.name)

    def warn(self, text: str) -> None:
        """Say it once, however often the stream is read."""
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s: %s", f"{self.path}, {self.name}" if self.name else self.path, text)


def size_text(size: tuple[int, ...]) -> str:
    return f"{size[0]}x{size[1]}"
