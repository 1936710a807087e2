"""A rig's cameras in one image, left to right, as they travel on a topic."""

from pathlib import Path

import numpy as np

from p365_capture.frames import Frame
from p365_capture.recordings.devices import feeds_of
from p365_capture.recordings.stream import Layout, Stamped, Stream, size_text
from p365_core.formats.calibration import load_rig
from p365_core.geometry.arrays import Image
from p365_core.sensors.rig import Rig


def join(frame: Frame, rig: Rig) -> Image:
    """The cameras are of one height. One that the frame lacks is black."""
    if len(rig.cameras) == 1:
        return frame.images[0]
    channels = next(iter(frame.images.values())).shape[2:]
    shapes = [(*camera.lens.known_size[::-1], *channels) for camera in rig.cameras]
    return np.hstack([frame.images.get(i, np.zeros(shape, np.uint8)) for i, shape in enumerate(shapes)])


class Splitter:
    """Cuts images of one `size` into frames, by the rules for a recording. `rig` is sized to them.

    `source` names the images in warnings and in InputErrors.
    """

    def __init__(self, camera: Rig | str | Path, size: tuple[int, int], source: str) -> None:
        self._stream = _Shape(source, size)
        given = camera if isinstance(camera, Rig) else load_rig(camera, size)
        self._feeds = feeds_of([self._stream], given, (), tracks=True)
        self.rig = Rig(tuple(feed.camera for feed in self._feeds), given.imu)

    def __call__(self, stamp: int, image: Image) -> Frame:
        if (size := image.shape[1::-1]) != self._stream.layout.size:
            cause = f"the image size changes from {size_text(self._stream.layout.size)} to {size_text(size)}"
            raise self._stream.error(cause, "Start again with the camera in one mode.")
        return Frame(stamp, {index: feed.cut(image) for index, feed in enumerate(self._feeds)})


class _Shape(Stream):
    """A stream of which only the size is known."""

    def __init__(self, source: str, size: tuple[int, int]) -> None:
        super().__init__(Path(source), "", None)
        self._layout = Layout(size)

    @property
    def layout(self) -> Layout:
        return self._layout

    def decode(self, colour: bool) -> Stamped:
        yield from ()
