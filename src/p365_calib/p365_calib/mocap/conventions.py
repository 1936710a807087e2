"""Whether a calibration against motion capture fails only because the poses follow another convention."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from p365_calib.mocap.session import MocapMotion
from p365_calib.mocap.solve import MocapSolution
from p365_core.optim.explanations import Explanation, best_explanation, pose_conventions
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import silenced


def with_conventions_tested(
    solve: Callable[[MocapMotion], MocapSolution], motion: MocapMotion
) -> MocapSolution:
    """Solve. If that is refused but another reading of the poses is not, the error names that reading."""

    def rms(undone: MocapMotion) -> float:
        try:
            with silenced():
                return solve(undone).rms
        except UnsolvableError:
            return math.inf

    try:
        return solve(motion)
    except UnsolvableError as error:
        if (found := best_explanation(_other_readings(motion), rms, math.inf)) is None:
            raise
        fix = " Give world_from_body." if found.kind == "inverted" else ""
        raise UnsolvableError(
            f"The mocap's {found.text}.{fix} Read that way, the poses fit the images; as given, they do not."
        ) from error


def _other_readings(motion: MocapMotion) -> Iterator[Explanation[MocapMotion]]:
    """The motion under each other convention. One system tracks both bodies, so they share it."""
    tracks = {name: track for name in ("board", "rig") if (track := getattr(motion, name))}
    readings = (pose_conventions(track.trajectory.world_from_body) for track in tracks.values())
    for alike in zip(*readings, strict=True):
        undone = {
            name: replace(track, trajectory=replace(track.trajectory, world_from_body=each.undone))
            for (name, track), each in zip(tracks.items(), alike, strict=True)
        }
        yield Explanation(alike[0].kind, alike[0].text, replace(motion, **undone))
