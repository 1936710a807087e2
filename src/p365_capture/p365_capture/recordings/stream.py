"""The interface that every source of images implements, and what a recording delivers.

A `Stream` is one sequence of images: a video track, a folder or a topic. A `Frame` holds the images that a
rig's cameras took at one instant.
"""

import atexit
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from queue import Empty, Queue
from typing import TypeVar

from p365_capture.recordings.timestamps import SETTINGS as TIMING
from p365_core.geometry.arrays import Image
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.display import Displayed
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

StampedImages = Generator[tuple[int, Image], None, None]  # with stamps in nanoseconds
Item = TypeVar("Item")

NEVER = 2**63 - 1  # the stamp of an image beyond the end


@dataclass(frozen=True)
class RecordingSettings:
    """Thresholds for reading recordings and matching them to a calibration."""

    # Images this close in time form one frame. Further apart, the rig has moved and each gets its own pose.
    max_frame_spread_ns: int = 1_000_000
    # A topic's image size is the commonest among so many of its first images.
    size_votes: int = 3
    # A calibration that states no image size is checked by how far its principal point lies from the
    # image's centre, as a share of the image: beyond the first it is warned of, beyond the second refused.
    suspect_principal_point_offset: float = 0.05
    max_principal_point_offset: float = 0.1
    # A video that ends this many frame steps before its header says is truncated. The last frame is one step.
    max_missing_steps: float = 1.5
    # Pixels are taken as square within the first ratio, since scaling to an even size leaves such a flag.
    # Beyond the second, which is over any anamorphic lens's, the flag is damaged.
    pixel_aspect_range: tuple[float, float] = (1.005, 4.0)
    # A live camera may take this long to connect, and between packets.
    live_timeout_s: float = 10.0


SETTINGS = RecordingSettings()


@dataclass(frozen=True, eq=False, repr=False)
class Frame(Displayed):
    """The images taken at one stamp (nanoseconds), by camera index in the rig. A camera may be missing.

    Images are 8-bit grey and C-contiguous, or RGB (height, width, 3) where colour was asked for.
    """

    stamp: int
    images: dict[int, Image]

    def _facts(self) -> dict[str, object]:
        sizes = {f"image {index}": size_text(image.shape[1::-1]) for index, image in self.images.items()}
        return {"stamp": self.stamp, **sizes}


@dataclass(frozen=True)
class ImageLayout:
    """The images' stored (width, height), and how their metadata asks a viewer to display them.

    `quarter_turns` are anticlockwise. `pixel_aspect` is a stored pixel's width over its height.
    """

    size: tuple[int, int]
    quarter_turns: int = 0
    mirrored: bool = False
    pixel_aspect: float = 1.0

    @property
    def square_size(self) -> tuple[int, int]:
        """The size of the images once their width is stretched to make the pixels square."""
        return max(round(self.size[0] * self.pixel_aspect), 1), self.size[1]


class Stream(ABC):
    """One sequence of images in the recording at `path`.

    `name` distinguishes it from the recording's other streams. `length` is the number of images that the file
    declares, if any. `timed` is False where the stamps only count images: 0, 1, 2 s.
    """

    is_topic = False
    grey_range = (0, 255)  # the levels of black and white in the grey images
    run: int | None = None  # of a topic: the run to read, from 1. With None, a jump of the clock is an error
    has_later_run = False  # known once that run has been read

    def __init__(self, path: Path, name: str, length: int | None, timed: bool = True) -> None:
        self.path, self.name, self.length, self.timed = path, name, length, timed
        self._warned: set[str] = set()

    @cached_property
    def layout(self) -> ImageLayout:
        """The size and orientation of the images. A subclass assigns it, or finds it on first use."""
        raise NotImplementedError

    @abstractmethod
    def decode(self, colour: bool) -> StampedImages:
        """Yield every image with its stamp, in stored order: grey, or RGB with `colour`."""

    def stamp_of(self, index: int) -> int | None:
        """The stamp of image `index`, or `NEVER` beyond the end. None if this stream cannot seek."""
        return None

    def decode_from(self, colour: bool, since: int) -> StampedImages:
        """As `decode`, but it may leave out images from before the stamp `since`."""
        return self.decode(colour)

    def decode_where(self, colour: bool, wanted: Callable[[int], bool]) -> StampedImages:
        """As `decode`, but it may leave out images whose stamps are not `wanted`."""
        return self.decode(colour)

    def sample(self, stamps: Sequence[int], reach: int, colour: bool) -> Iterator[tuple[int, Image]]:
        """Yield the index of each of the increasing `stamps`, and the first image from then on.

        One with no image within `reach` nanoseconds is left out. A stream that cannot seek is read once.
        """
        seeks, pending = self.stamp_of(0) is not None, deque(enumerate(stamps))
        while pending:
            if seeks:
                images = self.decode_from(colour, pending[0][1])
            else:
                images = self.decode_where(colour, lambda stamp: stamp >= pending[0][1])
            with closing(images):
                for stamp, image in images:
                    due = [pending.popleft() for _ in range(sum(wanted <= stamp for _, wanted in pending))]
                    yield from ((index, image) for index, wanted in due if stamp - wanted <= reach)
                    if due and (seeks or not pending):
                        break
                else:
                    return

    def read(self, colour: bool, since: int | None = None) -> StampedImages:
        """Yield the images, checked to be of one size and at strictly increasing stamps.

        Images from before the stamp `since` may be skipped.
        """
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
                elif last - stamp > TIMING.max_step_back_ns:
                    cause = f"time jumps back from {format_seconds(last)} s to {format_seconds(stamp)} s"
                    raise self.error(cause, "Split the recording there.")
                else:
                    late += 1
        finally:  # also for a reader that stops early
            if late:
                self.warn(
                    "stamps_not_increasing",
                    f"{late} images were left out, because their stamps repeat or run backwards.",
                )

    def error(self, cause: str, fix: str) -> InputError:
        """An error that names this stream."""
        return InputError.at(self.path, cause, fix, self.name)

    def warn(self, code: str, text: str) -> None:
        """Give a warning that names this stream, once however often the stream is read."""
        if text not in self._warned:
            self._warned.add(text)
            source = f"{self.path}, {self.name}" if self.name else self.path
            warn(code, f"{source}: {text}")


def size_text(size: tuple[int, ...]) -> str:
    """A (width, height) written as WxH."""
    return f"{size[0]}x{size[1]}"


def read_ahead(items: Generator[Item, None, None], depth: int = 4) -> Generator[Item, None, None]:
    """Run a generator on another thread, up to `depth` items ahead of its consumer.

    Its exceptions are raised here. Closing this generator closes `items` and ends the thread.
    """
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
