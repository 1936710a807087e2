"""ArUco and AprilTag markers: their dictionaries, their detection, and tables of detected corners.

Every call to OpenCV's marker module is here, since its interface differs between 4.x and 5.x.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Image, Ints


def dictionary_names() -> list[str]:
    """The names of OpenCV's marker dictionaries, such as DICT_4X4_50."""
    return [name for name in dir(cv2.aruco) if name.startswith("DICT_")]


def largest_dictionaries() -> list[str]:
    """One name for each family of markers: DICT_4X4_50 only holds the first markers of DICT_4X4_1000."""
    names = {name.upper(): name for name in sorted(dictionary_names())}.values()
    return [name for name in names if not name.endswith(("_50", "_100", "_250"))]


@cache
def _dictionary(name: str) -> Any:
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name))
    if "APRILTAG" in name and not dictionary.maxCorrectionBits:  # OpenCV 4.11 corrects none of their bits
        dictionary.maxCorrectionBits = (int(name.lower().rpartition("h")[2]) - 1) // 2
    return dictionary


def dictionary_size(name: str) -> int:
    return len(_dictionary(name).bytesList)


def marker_bits(dictionary: str, marker: int) -> Bools:
    """A marker's data cells (side, side) without its border. True is white."""
    side = _dictionary(dictionary).markerSize + 2
    return np.asarray(cv2.aruco.generateImageMarker(_dictionary(dictionary), marker, side)[1:-1, 1:-1] > 0)


class MarkerDetector:
    """Finds one dictionary's markers. `windows` are the sizes for adaptive thresholding, in pixels.

    A pixel is black if it is `threshold` grey levels below its window's mean. Markers within `clearance`
    pixels of the image's border are ignored, since it may have cut their corners.
    """

    def __init__(
        self,
        dictionary: str,
        border_bits: int = 1,
        windows: range | None = None,
        threshold: float = 7.0,
        clearance: int = 3,
    ) -> None:
        settings = _thresholding(windows, threshold)
        settings.markerBorderBits, settings.minDistanceToBorder = border_bits, clearance
        # Read a bit from the 3x3 samples about its centre. The default 4x4 reach into its neighbours' blur.
        settings.perspectiveRemovePixelPerCell, settings.perspectiveRemoveIgnoredMarginPerCell = 5, 0.3
        self._detector = cv2.aruco.ArucoDetector(_dictionary(dictionary), settings)

    def detect(self, image: Image) -> tuple[Ints, Floats]:
        """The ids (n,) and the corner pixels (n, 4, 2) of the markers in a grey image."""
        corners, ids, _ = self._detector.detectMarkers(image)
        markers = np.array([] if ids is None else ids, np.int64).reshape(-1)
        return markers, np.array(corners, np.float64).reshape(-1, 4, 2)


def find_quadrilaterals(image: Image, windows: range, threshold: float) -> Floats:
    """The corners (n, 4, 2), clockwise, of every dark outline that might be a marker of any dictionary."""
    settings = _thresholding(windows, threshold)
    settings.minMarkerDistanceRate = 0.01  # else a paper's edge hides the marker within it
    markers, _, others = cv2.aruco.ArucoDetector(_dictionary("DICT_7X7_50"), settings).detectMarkers(image)
    return np.array([*markers, *others], np.float64).reshape(-1, 4, 2)


def _thresholding(windows: range | None, threshold: float) -> Any:
    settings = cv2.aruco.DetectorParameters()
    settings.adaptiveThreshConstant = threshold
    if windows is not None:
        settings.adaptiveThreshWinSizeMin = windows[0]
        settings.adaptiveThreshWinSizeMax = windows[-1]
        settings.adaptiveThreshWinSizeStep = windows.step
    return settings


@dataclass(frozen=True, eq=False)
class Detections:
    """Markers that any detector found, with one row for each marker in each image, in any order.

    `cameras` (n,) index `camera_names`. `corners` (n, 4, 2) are float32 raw pixels in OpenCV's order.
    """

    stamps: Ints
    cameras: Ints
    markers: Ints
    corners: Floats
    camera_names: tuple[str, ...]
