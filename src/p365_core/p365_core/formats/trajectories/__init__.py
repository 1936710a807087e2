"""Trajectories as other tools write them, recognised by their content."""

from p365_core.formats.trajectories.loading import read_trajectory
from p365_core.formats.trajectories.track import Track

__all__ = ["Track", "read_trajectory"]
