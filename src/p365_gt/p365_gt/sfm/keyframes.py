"""One pass over the recording: keyframes chosen by motion, with their features and views kept on disk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from itertools import count, islice, takewhile
from pathlib import Path

import cv2
import numpy as np

from p365_capture.frames import Frame
from p365_capture.recordings import Recording
from p365_core.arrays import Floats, Image, Ints
from p365_core.runtime.output import whole_file
from p365_core.runtime.terminal import progress
from p365_gt.sfm.features import Extractor, Features
from p365_gt.sfm.following import Follower
from p365_gt.sfm.panorama import Panorama
from p365_gt.sfm.work import Arrays, Work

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
            with whole_file(image_folder(self.work) / image_name(index, view)) as path:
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
