"""Marker corners found by any detector."""

from dataclasses import dataclass

from p365_core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Detections:
    """One row per marker in one image, in any order.

    `cameras` index `camera_names`. `corners` (n, 4, 2) are float32 raw pixels in OpenCV's order.
    """

    stamps: Ints
    cameras: Ints
    markers: Ints
    corners: Floats
    camera_names: tuple[str, ...]
