"""What a recording delivers.

MERGED: One sequence of images: a video track, a folder or a topic.

MERGED: Run a generator on another core, a few items ahead of its consumer.
"""

import atexit
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, Queue
from typing import TypeVar

from p365_core.geometry.arrays import Image
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Frame:
    """The images taken at one stamp (nanoseconds), by camera index in the rig. A camera may be missing.

    Images are 8-bit grey and C-contiguous, or RGB (height, width, 3) where colour was asked for.
    """

    stamp: int
    images: dict[int, Image]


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


Item = TypeVar("Item")


def read_ahead(items: Generator[Item, None, None], depth: int = 4) -> Generator[Item, None, None]:
    """Yield `items`, or raise what they raise. Closing this generator closes them and ends the thread."""
    ready: Queue[tuple[Item] | BaseException | None] = Queue(depth)
    stop = threading.Event()

    def produce() -> None:
        end = None
        try:
            with closing(items):
                for item in items:
                    ready.put((item,))
                    if stop.is_set():
                        return
        except BaseException as error:
            end = error
        if not stop.is_set():
            ready.put(end)

    def halt() -> None:
        stop.set()
        with suppress(Empty):
            ready.get_nowait()  # the producer puts at most once more, and must not block on it
        if thread is not threading.current_thread():  # the garbage collector may call from any thread
            thread.join()

    thread = threading.Thread(target=produce, name="p365-decode", daemon=True)
    thread.start()
    atexit.register(halt)  # a thread that the exit catches inside a codec can abort the process
    try:
        while isinstance(entry := ready.get(), tuple):
            yield entry[0]
        if entry is not None:
            raise entry
    finally:
        atexit.unregister(halt)
        halt()
