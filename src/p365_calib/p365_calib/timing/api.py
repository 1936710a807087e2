"""The clock offset in one call: the seconds to add to B's stamps to reach A's clock."""

from p365_calib.timing.pipeline import calibrate_time
from p365_core.attitude import Attitude
from p365_core.formats.text import AnyPath
from p365_core.trajectory import Trajectory
from p365_core.turn_checks import warn_of_jumps
from p365_core.turn_fit import fit_turns


def find_offset(a: AnyPath, b: AnyPath) -> float:
    """For any two of IMU files, trajectories and recordings. Raises UnsolvableError if in doubt."""
    return float(calibrate_time(a, b)["offset"])


def trajectories_offset(a: Trajectory, b: Trajectory) -> float:
    """For two bodies on one rig, each in its own world. Raises UnsolvableError if in doubt."""
    fit = fit_turns(Attitude.of_trajectory(a), Attitude.of_trajectory(b))
    warn_of_jumps(fit, "the second trajectory")
    return fit.offset
