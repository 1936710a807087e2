"""What a recording delivers."""

from dataclasses import dataclass

from p365_core.geometry.arrays import Image


@dataclass(frozen=True, eq=False)
class Frame:
    """The images taken at one stamp (nanoseconds), by camera index in the rig. A camera may be missing.

    Images are 8-bit grey and C-contiguous, or RGB (height, width, 3) where colour was asked for.
    """

    stamp: int
    images: dict[int, Image]
