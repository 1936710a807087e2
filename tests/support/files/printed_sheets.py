"""Sheets as OpenCV and other tools draw them, and photos of those. p365's own patterns play no part."""

import cv2
import numpy as np

from p365_core import Lens
from p365_core.geometry import poses

LENS = Lens("pinhole", (420, 420, 239.5, 179.5), (480, 360))
METRES_PER_PIXEL = 0.0005
MARGIN_PX = 40


def dictionary(name):
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name))


def grid_sheet(name="DICT_4X4_1000", cols=4, rows=3, first=0, border=1, turns=0, upwards=False):
    """Markers of 60 mm and gaps of 15 mm. Each is turned clockwise by `turns`; the ids may run `upwards`."""
    sheet = np.full((150 * rows - 30, 150 * cols - 30), 255, np.uint8)
    for index in range(cols * rows):
        row, col = divmod(index, cols)
        top, left = 150 * (rows - 1 - row if upwards else row), 150 * col
        marker = cv2.aruco.generateImageMarker(dictionary(name), first + index, 120, borderBits=border)
        sheet[top : top + 120, left : left + 120] = np.rot90(marker, -turns)
    return sheet


def charuco_sheet(cols, rows, legacy=False, first=0):
    """Squares of 64 mm, with markers of 48 mm from DICT_4X4_1000."""
    ids = np.arange(first, first + cols * rows // 2)
    board = cv2.aruco.CharucoBoard((cols, rows), 4.0, 3.0, dictionary("DICT_4X4_1000"), ids)
    board.setLegacyPattern(legacy)
    return board.generateImage((128 * cols, 128 * rows))


def views_of(sheet, count=3):
    """`camera_from_board` (count, 4, 4) from several sides, with the sheet filling most of the image."""
    size = METRES_PER_PIXEL * np.array([*sheet.shape[::-1], 0])
    angles = 2 * np.pi * np.arange(count) / count
    rotations = poses.rotation_from_vector(np.column_stack([np.cos(angles), np.sin(angles), angles / 9]) / 3)
    return poses.compose(rotations, [0, 0, 1.7 * max(0.75 * size[0], size[1])] - rotations @ size / 2)


def photo(sheet, camera_from_board):
    """The sheet with a white margin, on grey, through `LENS`."""
    paper = np.pad(sheet, MARGIN_PX, constant_values=255)
    board_from_paper = METRES_PER_PIXEL * np.array([[1, 0, 0.5 - MARGIN_PX], [0, 1, 0.5 - MARGIN_PX]])
    fine = np.array([[3 * 420, 0, 719.5], [0, 3 * 420, 539.5], [0, 0, 1]])
    homography = fine @ camera_from_board[:3, [0, 1, 3]] @ np.vstack([board_from_paper, [0, 0, 1]])
    image = cv2.warpPerspective(paper, homography, (1440, 1080), borderValue=150)
    image = cv2.GaussianBlur(cv2.resize(image, LENS.size, interpolation=cv2.INTER_AREA), None, 0.6)
    return (20 + 0.8 * image).astype(np.uint8)


def save_photos(folder, sheet, change=np.asarray, rig_from_camera=None):
    """Photos of the sheet from `views_of`, by a camera that may sit beside those poses."""
    folder.mkdir(parents=True, exist_ok=True)
    for index, pose in enumerate(views_of(sheet)):
        pose = pose if rig_from_camera is None else poses.invert(rig_from_camera) @ pose
        cv2.imwrite(str(folder / f"photo_{index}.png"), change(photo(sheet, pose)))
    return folder
