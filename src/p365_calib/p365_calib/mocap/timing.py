"""A first offset between the cameras' clock and the mocap's. The solves refine it."""

import logging
import math
from collections.abc import Callable

import numpy as np

from p365_calib.mocap.session import Clock, Pairs, Session
from p365_core import poses
from p365_core.clocks import Speeds, estimate_offset, speeds
from p365_core.interpolation import usual_step
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.stamps import SECOND
from p365_core.trajectory import Trajectory

log = logging.getLogger(__name__)

OFFSET_SIGMA, DRIFT_SIGMA = 0.1, 2e-4  # what a refinement expects: seconds, and seconds per second
SETTLED = 2e-5  # seconds

_LEAST_WINDOW = 0.2 * SECOND  # the pose of a small board is noisy
_ALIKE = SECOND // 50
_CLEARLY_BETTER = 0.5


def is_free(session: Session, offset: float | None) -> bool:
    """Whether the clock is to be found."""
    return offset is None and session.timed and session.motion.continuous


def first_clock(session: Session, offset: float | None, misfit: Callable[[Pairs], float]) -> Clock:
    """The given offset. Or else, of those that match the speeds and then 0, the first not clearly beaten."""
    if offset is not None and not session.timed:
        raise InputError.at("--offset", "the images or the poses have no times", "Leave it out.")
    found, doubt = _by_speed(session) if is_free(session, offset) else ([], "")
    clocks: list[Clock] = []
    for each in [*found, round((offset or 0.0) * SECOND)]:
        if all(abs(each - other.offset) > _ALIKE for other in clocks):
            clocks.append(session.clock(each))
    paired = [(clock, pairs) for clock in clocks if len(pairs := session.pair(clock))]
    if not paired:
        raise UnsolvableError(_apart(session, offset, doubt))
    if doubt:
        log.warning(f"The clocks are taken to be nearly the same; if they are not, give --offset. {doubt}")
    best, least = paired[0][0], math.inf
    for clock, pairs in paired if len(paired) > 1 else []:
        if (value := misfit(pairs)) < _CLEARLY_BETTER * least:
            best, least = clock, value
    return best


def _by_speed(session: Session) -> tuple[list[int], str]:
    """Offsets from the board's turning and from its travel, and why there are none."""
    mocap, views, found, doubts = session.motion.trajectory(), _views(session), [], []
    window = max(_LEAST_WINDOW, 2 * usual_step(session.take.stamps), 2 * usual_step(mocap.stamps))
    for turning in (True, False):
        parts = [speeds(view, window, turning) for view in views]
        stamps, owners = np.unique(np.concatenate([part.stamps for part in parts]), return_inverse=True)
        means = np.bincount(owners, np.concatenate([part.values for part in parts])) / np.bincount(owners)
        try:
            seen = Speeds(stamps, means, window)
            found.append(estimate_offset(speeds(mocap, window, turning), seen).nanoseconds)
        except UnsolvableError as error:
            doubts.append(str(error))
    return found, "" if found else doubts[0]


def _views(session: Session) -> list[Trajectory]:
    """The path of the board's centre before each camera."""
    seen, views = session.sightings, []
    for camera in np.unique(seen.cameras):
        own = np.flatnonzero(seen.cameras == camera)
        stamps, first = np.unique(session.take.stamps[seen.frames[own]], return_index=True)
        board_from_centre = poses.compose(np.eye(3), session.centre)
        views.append(Trajectory(stamps, seen.camera_from_board[own[first], 0] @ board_from_centre))
    return views


def _apart(session: Session, offset: float | None, doubt: str) -> str:
    spans = (session.stamps, session.motion.trajectory().stamps)
    seen, tracked = (f"from {each.min() / SECOND:.3f} to {each.max() / SECOND:.3f} s" for each in spans)
    cause = f"No sighting has a pose: the board is seen {seen}, and tracked {tracked}."
    if doubt:
        return f"{cause} {doubt} Or give --offset."
    if not session.motion.continuous:
        return f"{cause} Poses that are over 0.2 s apart must have the frames' own stamps, after --offset."
    return f"{cause} Check that both are of one take{'' if offset is None else ', and the sign of --offset'}."
