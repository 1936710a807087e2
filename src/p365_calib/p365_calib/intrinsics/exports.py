"""The calibration for Kalibr and ROS, in the nearest lens model that each has."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p365_calib.intrinsics.models import converted
from p365_calib.intrinsics.quality import Quality
from p365_core.formats.calibration.exports import KALIBR_MODELS, ROS_MODELS, camera_info, kalibr_chain
from p365_core.rig import Camera

log = logging.getLogger(__name__)

_HARMLESS = 0.5  # px


def exports(cameras: Sequence[Camera], qualities: Mapping[str, Quality]) -> dict[str, Any]:
    """Documents by file name, for the cameras that were calibrated."""
    pairs = [(camera, qualities[camera.name]) for camera in cameras if camera.name in qualities]
    files = {"camchain.yaml": kalibr_chain([_nearest(*pair, "Kalibr", KALIBR_MODELS) for pair in pairs])}
    for camera, quality in pairs:
        name = re.sub(r"\W", "_", camera.name)
        files[f"{name}_camera_info.yaml"] = camera_info(_nearest(camera, quality, "ROS", ROS_MODELS))
    return files


def _nearest(camera: Camera, quality: Quality, tool: str, models: Collection[str]) -> Camera:
    lens = camera.lens
    model = (
        lens.model if lens.model in models else "pinhole" if lens.model == "rational" else "kannala_brandt"
    )
    held = ["k3"] if tool == "Kalibr" and model in ("pinhole", "unified") else []
    nearest = converted(lens, model, quality.rays, held)
    misses = np.linalg.norm(nearest.project(quality.rays) - lens.project(quality.rays), axis=1)
    if not misses.max() < _HARMLESS:
        log.warning(
            f"{camera.name}: {tool} does not have all of this {lens.model} lens's terms. The file for it is "
            f"off by up to {np.nanmax(misses):.1f} px where boards were seen; rig.yaml is exact."
        )
    return replace(camera, lens=nearest)
