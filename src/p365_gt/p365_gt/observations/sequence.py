"""What one pass over the boards yields, whether from images or from a detections file."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sightings import Sightings, concatenate

_MOST_BLANKS = 20  # to a frame with markers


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
    tally: DetectionStats = field(default_factory=DetectionStats)
    snapshots: tuple[Snapshot, ...] = ()

    @property
    def rig_size(self) -> int:
        return len(self.cameras) - self.closeup_cameras

    @property
    def lenses(self) -> list[Lens]:
        return [camera.lens for camera in self.cameras]

    @property
    def rig_from_camera(self) -> Floats:
        return np.array([camera.rig_from_camera for camera in self.cameras])

    def with_blank_frames(self, longest: float) -> SightingSequence:
        """A detections file has no row for a frame without markers. Put those back, in gaps of up to
        `longest` seconds, so that they can be bridged.
        """
        steps = np.diff(self.stamps)
        if not len(steps):
            return self
        typical = np.quantile(steps, 0.75, method="lower")
        usual = steps[np.abs(steps - typical) <= 0.4 * typical].mean()  # stamps are rounded, or jitter
        parts = np.where(
            (steps > 1.75 * usual) & (steps <= longest * SECOND + 1000), np.rint(steps / usual), 1
        )
        frames = np.cumsum(np.append(0, parts)).astype(int)
        if not 0 < frames[-1] + 1 - len(frames) < _MOST_BLANKS * len(frames):
            return self
        stamps = self.stamps[0] + np.interp(
            np.arange(frames[-1] + 1), frames, self.stamps - self.stamps[0]
        ).round().astype(int)
        stamps[frames] = self.stamps
        sightings = replace(self.sightings, frames=frames[self.sightings.frames])
        return replace(self, stamps=stamps, frame_count=len(stamps), sightings=sightings)

    def with_closeup(self, closeup: SightingSequence) -> SightingSequence:
        """A camera that both passes use stays one camera, with one set of intrinsics."""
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
            tally=self.tally + closeup.tally,
        )


def _is_same(first: Camera, second: Camera) -> bool:
    return first.lens == second.lens and np.allclose(first.rig_from_camera, second.rig_from_camera)
