"""The recording behind a trajectory: each frame with its pose and its images."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np

from p365_core.geometry.arrays import Floats, Image
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_dataset.export.opening import open_images, placed_cameras
from p365_dataset.export.request import Request
from p365_dataset.export.shots import Shot, camera_shots, view_shots
from p365_dataset.export.source import Source

log = logging.getLogger(__name__)

_JPEG_QUALITY = 95
_SAME_RECORDING = "Give --recording the one that it was solved from."


@dataclass(frozen=True, eq=False)
class Moment:
    """A frame. `images` are the recording's, and None where no recording is read."""

    number: int
    stamp: int
    world_from_rig: Floats | None
    images: dict[int, Image] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Still:
    """One shot of a posed frame. `shot` is its index."""

    shot: int
    name: str
    stamp: int
    world_from_camera: Floats


class Footage:
    """`cameras` are in the recording's order, placed in the trajectory's frame."""

    def __init__(self, source: Source, request: Request, colour: bool = True) -> None:
        self._source, self._request = source, request
        self.recording = open_images(source, request, colour)
        self.cameras = placed_cameras(source, request, self.recording)

    def shots(self, terms: int, views: Sequence[str] = ()) -> list[Shot]:
        """As `--view` or `--use` choose them; by default `views`, or those of every camera."""
        request, names = self._request, [camera.name for camera in self.cameras]
        picks = self._source.folder is not None or self.recording is None  # else they were opened so
        use = list(dict.fromkeys(request.use)) if picks else []
        if unknown := [name for name in use if name not in names]:
            raise InputError.at(
                "--use", f"there is no camera {unknown[0]}", f"Choose among {', '.join(names)}."
            )
        if request.view and use:
            raise InputError.at("--use", "a view is rendered from the whole rig", "Give --view or --use.")
        if request.view or views:
            return view_shots(self.cameras, request.view or views)
        return camera_shots(self.cameras, [*map(names.index, use)] or range(len(names)), terms)

    def moments(self) -> Iterator[Moment]:
        """Every frame. A result's poses belong to its frames; another trajectory is interpolated."""
        track, is_result = self._source.track, self._source.folder is not None
        stamps = track.trajectory.stamps
        joined = gap_free_steps(stamps, track.lost) & (track.timed and not is_result)
        posed = count = 0
        for count, (stamp, images) in enumerate(self._frames(), 1):
            at = np.array([stamp if track.timed or is_result or images is None else (count - 1) * SECOND])
            pose = interpolate(track.trajectory, at)[0] if can_interpolate(stamps, joined, at)[0] else None
            posed += pose is not None
            yield Moment(count - 1, stamp, pose, images)
        if self.recording is not None:
            self._check_match(self.recording.path, posed, count)

    def stills(self, shots: Sequence[Shot], folder: Path, pattern: str) -> list[Still]:
        """Of every `--every`-th posed frame. Images, if there are any, are written as `pattern` says."""
        stills, posed = [], (moment for moment in self.moments() if moment.world_from_rig is not None)
        for moment in (each for count, each in enumerate(posed) if count % self._request.every == 0):
            for index, shot in enumerate(shots):
                name = pattern.format(index=index, name=shot.name, number=moment.number, stamp=moment.stamp)
                if moment.images is not None:
                    if (image := shot.image(moment.images)) is None:
                        continue
                    _write_image(folder / name, image)
                stills.append(Still(index, name, moment.stamp, moment.world_from_rig @ shot.rig_from_camera))
        if unseen := [shot.name for i, shot in enumerate(shots) if all(s.shot != i for s in stills)]:
            cause = f"no exported frame has the images for {unseen[0]}"
            raise InputError.at(self._source.track.source, cause, "Change --every, --use or --view.")
        return stills

    def _frames(self) -> Iterator[tuple[int, dict[int, Image] | None]]:
        if self.recording is None:
            yield from ((stamp, None) for stamp in self._source.frame_stamps().tolist())
            return
        with closing(self.recording.frames()) as frames:
            for frame in progress(frames, "Exporting", self.recording.length):
                yield frame.stamp, frame.images

    def _check_match(self, path: Path, posed: int, count: int) -> None:
        track = self._source.track
        if self._source.folder is not None and posed < len(track.trajectory):
            cause = (
                f"it lacks {len(track.trajectory) - posed} of the frames that {track.source} has poses for"
            )
            raise InputError.at(path, cause, _SAME_RECORDING)
        if not track.timed and self._source.folder is None:
            self._source.check_numbers(path, count)
        if not posed:
            cause = f"none of its {count} frames lies within {track.source}"
            raise InputError.at(path, cause, "Put both on one clock. A video's stamps start at 0.")
        if posed < count:
            log.warning("%d of the %d frames of %s have no pose.", count - posed, count, path)


def _write_image(path: Path, image: Image) -> None:
    """Through Python, since OpenCV's own writer hides a full disk."""
    pixels = cv2.cvtColor(image, cv2.COLOR_RGB2BGR) if image.ndim == 3 else image
    options = [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY] if path.suffix == ".jpg" else []
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix, pixels, options)[1].tobytes())
