"""Keyframe selection: one pass over the recording, which leaves each keyframe's features and views on disk.

A keyframe's features are followed through the frames after it by Kanade-Lucas-Tomasi (KLT) tracking, in the
cameras' own images. The tracks decide when the next keyframe is due, and later localise the frames between.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import islice

import cv2
import numpy as np

from p365_capture.recordings.recording import Recording
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.terminal import progress
from p365_gt.sfm.features.cache import Arrays, Cache
from p365_gt.sfm.features.detectors import FeatureExtractor, Features
from p365_gt.sfm.features.panorama import Panorama, fit_rotation, project_rays, unproject_pixels
from p365_gt.sfm.settings import SETTINGS

GlobalDescriptor = Callable[[Sequence[Image]], Floats]

_JPEG = cv2.IMWRITE_JPEG_QUALITY, 90
_PYRAMID = {"winSize": (15, 15), "maxLevel": 4}


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A keyframe's features, and the KLT tracks that lead to it from the keyframe before."""

    features: Features
    stamps: Ints  # (f,): of the frames after the previous keyframe, up to and including this one
    track_pixels: Floats  # (f, n, 2): in those frames, the previous keyframe's `tracked_rows`
    global_descriptors: Floats  # (12, d): a learned descriptor for each view, or empty


class Keyframes:
    """The keyframes, loaded on demand. `stamps` are those of all frames, which `frames` indexes."""

    def __init__(self, work: Cache, panorama: Panorama, stamps: Ints, frames: Ints, timed: bool) -> None:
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
        """Return the unit rays (n, 3) of a keyframe's features, along the rig's axes."""
        features = self[index].features
        return self.panorama.rays(features.views, features.keypoints)


def tracked_rows(features: Features) -> Ints:
    """Return the features that KLT follows: an even sample of those outside the lenses' blend."""
    usable = np.flatnonzero(~features.blended)
    rows: Ints = np.linspace(0, len(usable) - 1, min(len(usable), SETTINGS.max_tracks)).astype(int)
    return usable[rows]


def image_name(keyframe: int, view: int) -> str:
    """Return a view's file name, as COLMAP knows it."""
    return f"view{view:02d}/{keyframe:06d}.jpg"


def select_keyframes(
    recording: Recording,
    panorama: Panorama,
    work: Cache,
    make_extractor: Callable[[], FeatureExtractor],
    describe: GlobalDescriptor | None = None,
) -> Keyframes:
    """Select the keyframes of a colour recording, going on from those that an interrupted run saved."""
    spans: list[Ints] = []
    while keyframe := _load(work, len(spans)):
        spans.append(keyframe.stamps)

    def resume() -> Arrays:
        selector = _KeyframeSelector(panorama, work, make_extractor(), describe)
        spans.extend(selector.run(recording, list(spans)))
        return {"count": len(spans)}

    if work.cached("keyframes", resume)["count"] > len(spans):  # a saved keyframe was damaged
        resume()
    frames = np.cumsum([len(span) for span in spans]) - 1
    return Keyframes(work, panorama, np.concatenate(spans), frames, recording.timed)


class KltTracker:
    """Tracks rays (n, 3) that cameras (n,) saw in a keyframe.

    Each frame adds its stamp to `stamps` and an array (n, 2) to `pixels`, NaN where a track is lost.
    """

    def __init__(self, panorama: Panorama, keyframe: Frame, cameras: Ints, rays: Floats) -> None:
        self._rig, self._start = panorama.rig, keyframe.stamp
        self._cameras, self._rays = cameras, rays
        # The images are halved until they are about as fine as the views in which the features were found.
        self._halvings = max(round(math.log2(self._rig.cameras[0].lens.focal / panorama.lens.focal)), 0)
        self._images = {camera: self._downsampled(image) for camera, image in keyframe.images.items()}
        self._positions = project_rays(self._rig, cameras, rays).astype(np.float32)
        self.pixels: list[Floats] = []
        self.stamps: list[int] = []

    def track(self, frame: Frame) -> None:
        """Advance the tracks. A camera that this frame lacks takes up its tracks again in the next."""
        factor = 2**self._halvings
        for camera in frame.images.keys() & self._images.keys():
            image = self._downsampled(frame.images[camera])
            rows = np.flatnonzero((self._cameras == camera) & np.isfinite(self._positions[:, 0]))
            if len(rows):
                moved = _track_points(self._images[camera], image, self._positions[rows] / factor)
                self._positions[rows] = factor * moved
            self._images[camera] = image
        present = np.isin(self._cameras, list(frame.images))
        self.pixels.append(np.where(present[:, None], self._positions, np.nan))
        self.stamps.append(frame.stamp)

    def needs_keyframe(self, timed: bool) -> bool:
        """Whether lost tracks, parallax, rotation or elapsed time make the last frame a keyframe."""
        rays = unproject_pixels(self._rig, self._cameras, self._positions)
        alive = np.isfinite(rays[:, 0])
        elapsed = (self.stamps[-1] - self._start) / SECOND
        if len(alive) < SETTINGS.min_tracks:
            return elapsed >= SETTINGS.blind_interval_s
        if alive.sum() < max(SETTINGS.min_tracks / 2, SETTINGS.min_surviving_fraction * len(alive)):
            return True
        if timed and elapsed >= SETTINGS.max_interval_s:
            return True
        rotation, parallax = fit_rotation(self._rays[alive], rays[alive])
        recent = timed and elapsed < SETTINGS.slow_interval_s
        threshold = SETTINGS.keyframe_parallax_rad if recent else SETTINGS.slow_parallax_rad
        return bool(np.median(parallax) > threshold or poses.angle(rotation) > SETTINGS.keyframe_rotation_rad)

    def _downsampled(self, image: Image) -> Image:
        image = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        for _ in range(self._halvings):
            image = cv2.pyrDown(image)
        return image


def _track_points(before: Image, after: Image, points: Floats) -> Floats:
    """Track pixels (n, 2) into the next grey image. Those that fail the forward-backward check are NaN."""
    forward, found, _ = cv2.calcOpticalFlowPyrLK(before, after, points, None, **_PYRAMID)
    backward, found_again, _ = cv2.calcOpticalFlowPyrLK(after, before, forward, None, **_PYRAMID)
    consistent = np.linalg.norm(backward - points, axis=1, keepdims=True) < SETTINGS.max_round_trip_px
    return np.where(found & found_again & consistent, forward, np.nan)


@dataclass(frozen=True, eq=False)
class _KeyframeSelector:
    panorama: Panorama
    work: Cache
    extractor: FeatureExtractor
    describe: GlobalDescriptor | None

    def run(self, recording: Recording, done: Sequence[Ints]) -> Iterator[Ints]:
        """Yield the `stamps` of each keyframe after those `done`. The first and last frames are keyframes."""
        index = max(len(done) - 1, 0)
        frames = progress(recording.frames(), "Finding features", recording.length)
        frames = islice(frames, max(sum(map(len, done)) - 1, 0), None)
        frame = next(frames)
        if (keyframe := _load(self.work, index)) is None:
            keyframe = self._save(index, frame, None)
            yield keyframe.stamps
        tracker = self._start_tracks(frame, keyframe.features)
        for frame in frames:
            tracker.track(frame)
            if tracker.needs_keyframe(recording.timed):
                index += 1
                keyframe = self._save(index, frame, tracker)
                yield keyframe.stamps
                tracker = self._start_tracks(frame, keyframe.features)
        if tracker.stamps:
            yield self._save(index + 1, frame, tracker).stamps

    def _start_tracks(self, frame: Frame, features: Features) -> KltTracker:
        rows = tracked_rows(features)
        rays = self.panorama.rays(features.views[rows], features.keypoints[rows])
        return KltTracker(self.panorama, frame, features.cameras[rows], rays)

    def _save(self, index: int, frame: Frame, tracker: KltTracker | None) -> Keyframe:
        images = self.panorama.render(frame.images)
        keyframe = Keyframe(
            features=self.extractor.extract(images, list(frame.images)),
            stamps=np.array(tracker.stamps if tracker else [frame.stamp], np.int64),
            track_pixels=np.array(tracker.pixels) if tracker else np.empty((1, 0, 2)),
            global_descriptors=self.describe(images) if self.describe else np.empty((0, 0)),
        )
        for view, image in enumerate(images):
            with whole_file(self.work.add(f"images/{image_name(index, view)}")) as path:
                path.write_bytes(cv2.imencode(".jpg", cv2.cvtColor(image, cv2.COLOR_RGB2BGR), _JPEG)[1])
        arrays = vars(keyframe) | vars(keyframe.features)
        del arrays["features"]
        self.work.save(f"keyframes/{index:06d}", arrays)
        return keyframe


def _load(work: Cache, index: int) -> Keyframe | None:
    if (arrays := work.load(f"keyframes/{index:06d}")) is None:
        return None
    features = Features(**{field.name: arrays.pop(field.name) for field in fields(Features)})
    return Keyframe(features, **arrays)
