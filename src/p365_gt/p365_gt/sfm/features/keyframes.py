"""Follows a keyframe's features through the frames after it, in the cameras' own images.

The tracks say when the rig has moved enough for the next keyframe, and later pose the frames in between.

MERGED: One pass over the recording: keyframes chosen by motion, with their features and views kept on disk.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import count, islice, takewhile
from pathlib import Path

import cv2
import numpy as np

from p365_capture.recordings.recording import Recording
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.terminal import progress
from p365_core.sensors.rig import Rig
from p365_gt.sfm.features.cache import Arrays, Work
from p365_gt.sfm.features.detectors import Extractor, Features
from p365_gt.sfm.features.panorama import Panorama

_MOST_TRACKS, _LEAST_TRACKS = 700, 40
_WINDOW, _LEVELS = (15, 15), 4
_ROUND_TRIP = 0.7  # px
_PARALLAX, _TURN, _SURVIVING = math.radians(9), math.radians(25), 0.4
_LEAST_PARALLAX = math.radians(1.5)
_SLOW, _STILL = SECOND, 10 * SECOND  # the longest between keyframes, with and without that parallax
_BLIND = 0.095 * SECOND  # between looks, where there is nothing to follow


def pixels_of(rig: Rig, cameras: Ints, rays: Floats) -> Floats:
    """Where rays along the rig's axes land, each in the image of its camera."""
    pixels = np.empty((len(rays), 2))
    for index, camera in enumerate(rig.cameras):
        pixels[cameras == index] = camera.lens.project(
            rays[cameras == index] @ camera.rig_from_camera[:3, :3]
        )
    return pixels


def rays_of(rig: Rig, cameras: Ints, pixels: Floats) -> Floats:
    """The inverse, for pixels (..., n, 2). NaN stays NaN."""
    rays = np.empty((*pixels.shape[:-1], 3))
    for index, camera in enumerate(rig.cameras):
        own = camera.lens.unproject(np.nan_to_num(pixels[..., cameras == index, :]))
        rays[..., cameras == index, :] = own @ camera.rig_from_camera[:3, :3].T
    return np.where(np.isnan(pixels[..., :1]), np.nan, rays)


def best_rotation(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """`after_from_before` for rays that only turned, and the angle by which each then misses."""
    weights = np.ones((len(before), 1))
    for _ in range(5):
        rotation = poses.nearest_rotation((weights * after).T @ before)
        misses = np.linalg.norm(after - before @ rotation.T, axis=1)
        weights = 1 / (1 + (misses[:, None] / (2 * np.median(misses) + 1e-9)) ** 2)
    return rotation, misses


class Follower:
    """`chosen` are the features followed. `pixels` gains an array (chosen, 2) a frame, NaN once lost."""

    def __init__(self, panorama: Panorama, frame: Frame, features: Features) -> None:
        self._rig, self._stamp = panorama.rig, frame.stamp
        finer = panorama.rig.cameras[0].lens.focal / panorama.lens.focal
        self._halvings = max(round(math.log2(finer)), 0)
        usable = np.flatnonzero(~features.blended)
        self.chosen = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_TRACKS)).astype(int)]
        self._cameras = features.cameras[self.chosen]
        self._rays = panorama.rays(features.views[self.chosen], features.keypoints[self.chosen])
        self._now = pixels_of(self._rig, self._cameras, self._rays).astype(np.float32)
        self._images = {camera: self._reduced(image) for camera, image in frame.images.items()}
        self.pixels: list[Floats] = []
        self.stamps: list[int] = []

    def follow(self, frame: Frame) -> None:
        """A camera that the frame lacks takes up its tracks again in the next."""
        for camera in frame.images.keys() & self._images.keys():
            rows = np.flatnonzero((self._cameras == camera) & np.isfinite(self._now[:, 0]))
            image, factor = self._reduced(frame.images[camera]), 2**self._halvings
            if len(rows):
                self._now[rows] = factor * _flow(self._images[camera], image, self._now[rows] / factor)
            self._images[camera] = image
        self.pixels.append(np.where(np.isin(self._cameras, list(frame.images))[:, None], self._now, np.nan))
        self.stamps.append(frame.stamp)

    def wants_keyframe(self, timed: bool) -> bool:
        rays = rays_of(self._rig, self._cameras, self._now)
        alive = np.isfinite(rays[:, 0])
        waited = self.stamps[-1] - self._stamp
        if len(alive) < _LEAST_TRACKS:
            return waited >= _BLIND
        if alive.sum() < max(_LEAST_TRACKS / 2, _SURVIVING * len(alive)):
            return True
        rotation, misses = best_rotation(self._rays[alive], rays[alive])
        enough = _PARALLAX if timed and waited < _SLOW else _LEAST_PARALLAX
        return bool(
            np.median(misses) > enough or poses.angle(rotation) > _TURN or (timed and waited >= _STILL)
        )

    def _reduced(self, image: Image) -> Image:
        image = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        for _ in range(self._halvings):
            image = cv2.pyrDown(image)
        return image


def _flow(before: Image, after: Image, points: Floats) -> Floats:
    """NaN for a point that does not come back to where it was."""
    there, found, _ = cv2.calcOpticalFlowPyrLK(before, after, points, None, winSize=_WINDOW, maxLevel=_LEVELS)
    back, again, _ = cv2.calcOpticalFlowPyrLK(after, before, there, None, winSize=_WINDOW, maxLevel=_LEVELS)
    good = (found & again).ravel().astype(bool) & (np.linalg.norm(back - points, axis=1) < _ROUND_TRIP)
    return np.where(good[:, None], there, np.nan)


Describer = Callable[[Sequence[Image]], Floats]

_JPEG = cv2.IMWRITE_JPEG_QUALITY, 90


@dataclass(frozen=True, eq=False)
class Keyframe:
    """`pixels` (frames, followed, 2) are the tracks of the last keyframe's features `followed`.

    They and `stamps` cover the frames after that keyframe, up to and with this one.
    `appearance` has a learned descriptor for each view, or is empty.
    """

    features: Features
    stamps: Ints
    followed: Ints
    pixels: Floats
    appearance: Floats


class Keyframes:
    """`stamps` are those of all frames, and `frames` says which of them are keyframes."""

    def __init__(self, work: Work, panorama: Panorama, stamps: Ints, frames: Ints, timed: bool) -> None:
        self.work, self.panorama = work, panorama
        self.stamps, self.frames, self.timed = stamps, frames, timed
        self._load = lru_cache(8)(lambda index: _load(work, index))

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, index: int) -> Keyframe:
        keyframe = self._load(int(index))
        if keyframe is None:
            raise IndexError(index)
        return keyframe

    def rays(self, index: int) -> Floats:
        features = self[index].features
        return self.panorama.rays(features.views, features.keypoints)


def image_name(keyframe: int, view: int) -> str:
    return f"view{view:02d}/{keyframe:06d}.jpg"


def image_folder(work: Work) -> Path:
    return work.folder / "images"


def choose_keyframes(
    recording: Recording,
    panorama: Panorama,
    work: Work,
    extractor: Callable[[], Extractor],
    describer: Describer | None = None,
) -> Keyframes:
    """The recording is in colour. Keyframes that an interrupted run saved are not made again."""
    saved = takewhile(lambda keyframe: keyframe is not None, (_load(work, index) for index in count()))
    spans = [keyframe.stamps for keyframe in saved if keyframe]

    def read_on() -> Arrays:
        spans.extend(_Reader(panorama, work, extractor(), describer).read(recording, list(spans)))
        return {"count": len(spans)}

    if work.once("keyframes", read_on)["count"] > len(spans):  # one was damaged
        read_on()
    frames = np.cumsum([len(span) for span in spans]) - 1
    return Keyframes(work, panorama, np.concatenate(spans), frames, recording.timed)


@dataclass(frozen=True, eq=False)
class _Reader:
    panorama: Panorama
    work: Work
    extractor: Extractor
    describer: Describer | None

    def read(self, recording: Recording, done: Sequence[Ints]) -> Iterator[Ints]:
        """The stamps that each new keyframe covers. The first and the last frame are keyframes."""
        frames = progress(recording.frames(), "Finding features", recording.length)
        frames, index = islice(frames, max(sum(map(len, done)) - 1, 0), None), max(len(done) - 1, 0)
        frame = next(frames)
        if (keyframe := _load(self.work, index)) is None:
            yield (keyframe := self._make(index, frame, None)).stamps
        follower = Follower(self.panorama, frame, keyframe.features)
        for frame in frames:
            follower.follow(frame)
            if follower.wants_keyframe(recording.timed):
                index += 1
                yield (keyframe := self._make(index, frame, follower)).stamps
                follower = Follower(self.panorama, frame, keyframe.features)
        if follower.stamps:
            yield self._make(index + 1, frame, follower).stamps

    def _make(self, index: int, frame: Frame, follower: Follower | None) -> Keyframe:
        images = self.panorama.render(frame.images)
        keyframe = Keyframe(
            self.extractor.extract(images, list(frame.images)),
            np.array(follower.stamps if follower else [frame.stamp], np.int64),
            follower.chosen if follower else np.empty(0, int),
            np.array(follower.pixels) if follower else np.empty((1, 0, 2)),
            self.describer(images) if self.describer else np.empty((0, 0)),
        )
        for view, image in enumerate(images):
            with whole_file(self.work.add(f"images/{image_name(index, view)}")) as path:
                path.write_bytes(cv2.imencode(".jpg", cv2.cvtColor(image, cv2.COLOR_RGB2BGR), _JPEG)[1])
        arrays = vars(keyframe) | vars(keyframe.features)
        del arrays["features"]
        self.work.save(f"keyframes/{index:06d}", arrays)
        return keyframe


def _load(work: Work, index: int) -> Keyframe | None:
    if (arrays := work.load(f"keyframes/{index:06d}")) is None:
        return None
    features = Features(**{field.name: arrays.pop(field.name) for field in fields(Features)})
    return Keyframe(features, **arrays)
