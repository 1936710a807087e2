"""One sequence of images: a video track, a folder or a topic."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

from p365_core.arrays import Image
from p365_core.errors import InputError
from p365_core.stamps import SECOND, format_seconds

logger = logging.getLogger(__name__)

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

    def read(self, colour: bool) -> Stamped:
        """The images, all of one size, at strictly increasing stamps."""
        last, late = None, 0
        for stamp, image in self.decode(colour):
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
