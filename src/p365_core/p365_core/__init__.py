"""Poses, lenses, boards, file formats and errors shared by all of p365."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from p365_core.runtime.errors import InputError, P365Error, UnsolvableError
from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_core.formats.calibration import load_rig
    from p365_core.formats.trajectories.loading import load_trajectory
    from p365_core.geometry.trajectory import Trajectory
    from p365_core.sensors.lens import Lens
    from p365_core.sensors.rig import Camera, Rig

__all__ = [
    "Camera",
    "InputError",
    "Lens",
    "P365Error",
    "Rig",
    "Trajectory",
    "UnsolvableError",
    "load_rig",
    "load_trajectory",
]
_find_export = exports(
    __name__,
    {
        "formats.calibration": ["load_rig"],
        "formats.trajectories.loading": ["load_trajectory"],
        "geometry.trajectory": ["Trajectory"],
        "sensors.lens": ["Lens"],
        "sensors.rig": ["Camera", "Rig"],
    },
)


def __getattr__(name: str) -> Any:
    if name == "poses":  # not public, but the example in docs/simulation.md imports it from here
        return import_module("p365_core.geometry.poses")
    return _find_export(name)
