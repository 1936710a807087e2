"""Poses, lenses, boards, file formats and errors shared by all of p365."""

from typing import TYPE_CHECKING

from p365_core.runtime.errors import InputError, P365Error, UnsolvableError
from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_core.formats.calibration import load_rig
    from p365_core.lenses.lens import Lens
    from p365_core.rig import Camera, Rig
    from p365_core.trajectory import Trajectory

__all__ = ["Camera", "InputError", "Lens", "P365Error", "Rig", "Trajectory", "UnsolvableError", "load_rig"]
__getattr__ = exports(
    __name__,
    {
        "formats.calibration": ["load_rig"],
        "lenses.lens": ["Lens"],
        "rig": ["Camera", "Rig"],
        "trajectory": ["Trajectory"],
    },
)
