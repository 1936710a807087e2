"""The camera and the depth behind a live score, each from a file or from messages."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime import warnings as notices
from p365_core.sensors.lens import Lens
from p365_eval.depth import load_depth
from p365_eval.depth.sample import Sample
from p365_eval.inputs import Reference, Size
from p365_eval.live.stream import Stream, spread_out
from p365_eval.view import View

_IMAGES, _PIXELS = 100, 4000
_FIRST_INTERVAL = SECOND // 10


class Depths:
    """Some pixels of at most 100 images, which thin out to stay evenly spread over the run."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []
        self._interval, self._last = _FIRST_INTERVAL, -_FIRST_INTERVAL

    def offer(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> bool:
        """Whether the image was used. It is decoded only then."""
        if abs(stamp - self._last) < self._interval:
            return False
        self._last, image, sample = stamp, metres().ravel(), Sample()
        sample.add(image[spread_out(len(image), _PIXELS)])
        if not len(sample.values):
            return False
        self._parts.append(sample.values)
        if len(self._parts) > _IMAGES:
            self._parts, self._interval = self._parts[::2], 2 * self._interval
        return True

    @property
    def values(self) -> Floats:
        return np.concatenate(self._parts)


class Scene:
    """`camera`, `image_size` and `depth` are those of `p365 eval`. Call `load` before anything else."""

    def __init__(self, camera: str = "", image_size: Size | None = None, depth: str = "") -> None:
        self.camera, self._size, self._depth = camera, image_size, depth
        self.lens: Lens | None = None
        self.has_depth, self.changes = bool(depth), 0
        self._images = Depths()
        self._given = Reference(Stream().track(""), camera or None, image_size, depth or None)
        self._latest: tuple[int, Reference] | None = None
        self._warnings: list[str] = []
        self._views: dict[str | None, tuple[int, View]] = {}

    @property
    def has_camera(self) -> bool:
        return bool(self.camera or self.lens)

    def load(self) -> None:
        """Read the files and compile the flow, which may take seconds. Raises InputError."""
        with notices.collected() as self._warnings:
            if self.camera:
                load_rig(self.camera, self._size)
            elif self._depth:
                self._given.depth, self._given.depth_unit = load_depth(self._depth), "m"
            view = self.view(None) or View(Lens("pinhole", (1, 1), (2, 2)), np.ones(1))
        view.model.flows(np.eye(4)[None])

    def set_lens(self, lens: Lens) -> None:
        self.lens, self.changes = lens, self.changes + 1

    def offer_depth(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> None:
        if self._images.offer(stamp, metres):
            self.has_depth, self.changes = True, self.changes + 1

    def reference(self, track: Track | None = None) -> Reference:
        """With the scene as it is known by now."""
        changes = self.changes  # messages may come while `load` runs in another thread
        if self._latest is None or self._latest[0] != changes:
            known = replace(self._given, camera=self.camera or self.lens, warnings=[], _views={})
            if self.has_depth and not self._depth:
                known.depth, known.depth_unit = self._images.values, "m"
            if self._latest and self.camera:
                known.rig = self._latest[1].rig
            self._latest = changes, known
        known = self._latest[1]
        return known if track is None else replace(known, track=track)

    def view(self, camera_name: str | None) -> View | None:
        """For the provisional score. The lens is prepared once, so that its warnings are given once."""
        changes, (then, view) = self.changes, self._views.get(camera_name, (0, None))
        if view is None and self.has_camera and self.has_depth:
            view = self.reference().view(camera_name, False)
        elif view is not None and then != changes and not self._depth:
            view = View(view.lens, self._images.values)
        if view is not None:
            self._views[camera_name] = changes, view
        return view

    @property
    def warnings(self) -> list[str]:
        return self._warnings + self.reference().warnings
