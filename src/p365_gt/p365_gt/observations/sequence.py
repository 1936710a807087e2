"""What one pass over the boards yields, whether from images or from a detections file."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_gt.observations.appearance import Appearance
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import Sightings, concatenate

_MAX_BLANKS_PER_FRAME = 20  # with more, the stamps are not those of a video
_MIN_GAP_PERIODS = 1.75  # a step of more frame periods has lost a frame
_MAX_JITTER = 0.4  # of a frame period


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A reduced image, kept for the report."""

    frame: int
    camera: int
    image: Image


@dataclass(frozen=True, eq=False)
class SightingSequence:
    """Sightings with the cameras and frames that they index.

    The main recording's frames come first and have `stamps`. Any further ones, up to `frame_count`,
    are a close-up pass, which only helps the map. `timed` is False where stamps merely count images.
    """

    cameras: tuple[Camera, ...]
    stamps: Ints
    frame_count: int
    sightings: Sightings
    timed: bool = True
    closeup_cameras: int = 0  # the last of `cameras`
    stats: DetectionStats = field(default_factory=DetectionStats)
    snapshots: tuple[Snapshot, ...] = ()
    other_cameras: tuple[Camera, ...] = ()  # those of the calibration that did not film
    appearance: Appearance = field(default_factory=Appearance)  # empty without images

    @property
    def rig_size(self) -> int:
        """The number of cameras in the main recording."""
        return len(self.cameras) - self.closeup_cameras

    @property
    def lenses(self) -> list[Lens]:
        """Each camera's lens."""
        return [camera.lens for camera in self.cameras]

    @property
    def rig_from_camera(self) -> Floats:
        """Each camera's pose on the rig, shape (cameras, 4, 4)."""
        return np.array([camera.rig_from_camera for camera in self.cameras])

    def with_blank_frames(self, max_gap: float) -> SightingSequence:
        """With frames that have no sightings inserted in gaps of up to `max_gap` seconds.

        A detections file has no row for a frame without markers. Once put back, such frames can be bridged.
        """
        steps = np.diff(self.stamps)
        if not len(steps):
            return self
        typical = np.quantile(steps, 0.75, method="lower")
        period = steps[np.abs(steps - typical) <= _MAX_JITTER * typical].mean()
        is_gap = (steps > _MIN_GAP_PERIODS * period) & (steps <= max_gap * SECOND + 1000)
        frames = np.cumsum(np.append(0, np.where(is_gap, np.rint(steps / period), 1))).astype(int)
        if not 0 < frames[-1] + 1 - len(frames) < _MAX_BLANKS_PER_FRAME * len(frames):
            return self
        elapsed = np.interp(np.arange(frames[-1] + 1), frames, self.stamps - self.stamps[0])
        stamps = self.stamps[0] + elapsed.round().astype(int)
        stamps[frames] = self.stamps
        sightings = replace(self.sightings, frames=frames[self.sightings.frames])
        return replace(self, stamps=stamps, frame_count=len(stamps), sightings=sightings)

    def with_closeup(self, closeup: SightingSequence) -> SightingSequence:
        """With a close-up pass appended. A camera that both passes use keeps one set of intrinsics."""
        cameras, indices = list(self.cameras), []
        for camera in closeup.cameras:
            same = [index for index, other in enumerate(self.cameras) if _is_same(camera, other)]
            indices.append(same[0] if same else len(cameras))
            cameras += [] if same else [replace(camera, name=f"closeup_{camera.name}")]
        added = closeup.sightings
        added = replace(
            added, frames=added.frames + self.frame_count, cameras=np.array(indices)[added.cameras]
        )
        return replace(
            self,
            cameras=tuple(cameras),
            closeup_cameras=len(cameras) - self.rig_size,
            frame_count=self.frame_count + closeup.frame_count,
            sightings=concatenate([self.sightings, added]),
            stats=self.stats + closeup.stats,
        )


def _is_same(first: Camera, second: Camera) -> bool:
    return first.lens == second.lens and np.allclose(first.rig_from_camera, second.rig_from_camera)
