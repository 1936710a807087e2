"""Cameras that take their images together, solved as one rig; and the clocks between such groups."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from p365_calib.optics.tracks import Track
from p365_calib.rig.joint import solve_jointly
from p365_calib.rig.links import SAME_INSTANT, Timing, first_link, overlap
from p365_calib.rig.ruler import Measured
from p365_core.arrays import Floats, Ints
from p365_core.boards.board import BoardSet
from p365_core.clocks import trajectory_offset
from p365_core.interpolation import nearest, usual_step
from p365_core.runtime.errors import UnsolvableError
from p365_core.stamps import SECOND
from p365_gt.grouping import Tally
from p365_gt.knowledge import Knowledge
from p365_gt.sightings import concatenate
from p365_gt.take import Take

_PHOTO_STEP = 0.2 * SECOND  # no curve through frames this far apart follows a hand


def firing_together(tracks: Sequence[Track]) -> list[list[Track]]:
    """Of one recording's cameras. A track joins the first group with which it shares most of its stamps."""
    groups: list[list[Track]] = []
    for track in tracks:
        for group in groups:
            if _coincide(np.unique(np.concatenate([t.trajectory.stamps for t in group])), track):
                group.append(track)
                break
        else:
            groups.append([track])
    return groups


def _coincide(stamps: Ints, track: Track) -> bool:
    """Judged while both see boards, since a detections file shows no other frames."""
    own = track.trajectory.stamps
    fewer, more = sorted((stamps, own), key=len)
    gaps = np.abs(more[nearest(more, fewer)] - fewer)
    near = gaps < max(0.75 * min(usual_step(stamps), usual_step(own)), 2 * SAME_INSTANT)
    return not track.take.timed or bool((gaps[near] <= SAME_INSTANT).sum() > 0.8 * near.sum())


def solve_group(
    tracks: Sequence[Track], boards: BoardSet, knowledge: Knowledge, ruler: Mapping[str, Measured]
) -> Track:
    """Add the cameras one at a time, the best seen first. `ruler` is measured from the first."""
    joined, placed, waiting = tracks[0], [tracks[0]], list(tracks[1:])
    while waiting:
        track = max(waiting, key=lambda each: len(overlap(joined, each, Timing())[0]))
        with naming(track.name):
            link = first_link(joined, track, Timing(), ruler.get(track.name))
        waiting.remove(track)
        placed.append(track)
        rig_from_camera = solve_jointly(joined, [link], ruler).fit.state.rig_from_camera
        joined = Track.of(_merged([each.take for each in placed], rig_from_camera), boards, knowledge)
    return Track.of(joined.take, boards, knowledge, shutter=True)


def _merged(takes: Sequence[Take], rig_from_camera: Floats) -> Take:
    """Takes of one camera each, which share their frames."""
    cameras = (replace(t.cameras[0], rig_from_camera=p) for t, p in zip(takes, rig_from_camera, strict=True))
    parts = [replace(t.sightings, cameras=t.sightings.cameras + index) for index, t in enumerate(takes)]
    tally = sum((take.tally for take in takes), Tally())
    return replace(takes[0], cameras=tuple(cameras), sightings=concatenate(parts), tally=tally)


def first_timing(main: Track, other: Track, given: float | None, number: int) -> Timing:
    """`given` is a guess of the offset, in seconds. `number` is that of the other's recording."""
    takes, offset = (main.take, other.take), round((given or 0.0) * SECOND)
    if not all(take.timed for take in takes):
        if any(take.timed for take in takes) or not np.array_equal(main.take.stamps, other.take.stamps):
            raise UnsolvableError(
                "Images without stamps are paired in order, and these recordings do not pair up. Give each "
                "camera one image of every pose, or film video with all of them."
            )
        return Timing()
    if usual_step(main.take.stamps) > _PHOTO_STEP:
        return Timing(offset)
    if given is not None:
        return Timing(offset, together=False)
    try:
        return Timing(trajectory_offset(main.trajectory, other.trajectory).nanoseconds, together=False)
    except UnsolvableError as error:
        if number == 1:  # stamped by one computer, so only their delays differ
            return Timing(0, together=False)
        raise UnsolvableError(f"{error} Or give it roughly, with --offset {number}:SECONDS.") from error


@contextmanager
def naming(camera: str) -> Iterator[None]:
    try:
        yield
    except UnsolvableError as error:
        raise UnsolvableError(f"{camera}: {error}") from error
