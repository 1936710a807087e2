"""A reduced picture of a frame with its boards drawn in."""

import math

import cv2
import numpy as np

from p365_capture.recordings.feeds import join_images
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Image
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.observations.sightings import Sightings
from p365_gt.results.residuals import outline_in_image

_WIDTH = 960
_ALIGNED, _CORNERS = (25, 227, 255), (255, 214, 10)


def draw_overlay(frame: Frame, rig: Rig, boards: BoardSet, seen: Sightings) -> Image:
    """RGB, with the cameras side by side. Aligned boards are cyan; those known only by corners, yellow."""
    grey = join_images(frame, rig)
    scale = 1 / math.ceil(grey.shape[1] / _WIDTH)
    picture = cv2.cvtColor(
        cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), cv2.COLOR_GRAY2RGB
    )
    lefts = np.cumsum([0, *(camera.lens.known_size[0] for camera in rig.cameras)])
    for camera, number, pose, aligned in zip(
        seen.cameras, seen.boards, seen.camera_from_board[:, 0], seen.aligned, strict=True
    ):
        lens, colour = rig.cameras[camera].lens, _ALIGNED if aligned else _CORNERS
        for run in outline_in_image(lens, poses.transform(pose, boards[number].layout.outline)):
            line = (np.add(run, (lefts[camera], 0)) * scale).clip(-1e4, 1e4).round().astype(np.int32)
            cv2.polylines(picture, [line], False, colour, 1, cv2.LINE_AA)
            top = line[line[:, 1].argmin()].tolist()
            cv2.putText(
                picture,
                str(number),
                (top[0], top[1] - 4),
                cv2.FONT_HERSHEY_SIMPLEX,
                0.5,
                colour,
                1,
                cv2.LINE_AA,
            )
    return np.asarray(picture)
