"""Calibrations as Kalibr and ROS take them. The lenses must be ones that those have."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p365_core.geometry import poses
from p365_core.sensors.rig import Camera

# Kalibr's camera and distortion models, and how many parameters after fx fy cx cy belong to the former.
_KALIBR = {
    "pinhole": ("pinhole", "radtan", 0),
    "kannala_brandt": ("pinhole", "equidistant", 0),
    "eucm": ("eucm", "none", 2),
    "double_sphere": ("ds", "none", 2),
    "unified": ("omni", "radtan", 1),
}
_ROS = {"pinhole": "plumb_bob", "rational": "rational_polynomial", "kannala_brandt": "equidistant"}

KALIBR_MODELS, ROS_MODELS = tuple(_KALIBR), tuple(_ROS)


def kalibr_chain(cameras: Sequence[Camera]) -> dict[str, Any]:
    """Raises ValueError for a fifth distortion term, which Kalibr does not have."""
    chain = {f"cam{index}": _kalibr_camera(camera) for index, camera in enumerate(cameras)}
    for entry, before, camera in zip(list(chain.values())[1:], cameras, cameras[1:], strict=False):
        if before.is_placed and camera.is_placed:
            entry["T_cn_cnm1"] = poses.invert(camera.rig_from_camera) @ before.rig_from_camera
    return chain


def _kalibr_camera(camera: Camera) -> dict[str, Any]:
    model, distortion, count = _KALIBR[camera.lens.model]
    matrix, shape = camera.lens.parameters[:4], camera.lens.parameters[4:]
    if any(shape[count + 4 :]):
        raise ValueError("Kalibr has four distortion terms")
    entry = {
        "camera_model": model,
        "intrinsics": [*shape[:count], *matrix],
        "distortion_model": distortion,
        "distortion_coeffs": shape[count : count + 4],
        "resolution": camera.lens.known_size,
    }
    return entry | ({"rostopic": camera.topic} if camera.topic else {})


def camera_info(camera: Camera) -> dict[str, Any]:
    """Of one camera alone, so its rectified image keeps the camera matrix."""
    fx, fy, cx, cy, *terms = camera.lens.parameters
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    matrices = {
        "camera_matrix": matrix,
        "distortion_coefficients": np.array([terms]),
        "rectification_matrix": np.eye(3),
        "projection_matrix": matrix @ np.eye(3, 4),
    }
    return {
        "image_width": camera.lens.known_size[0],
        "image_height": camera.lens.known_size[1],
        "camera_name": camera.name,
        "distortion_model": _ROS[camera.lens.model],
        **{key: {"rows": len(m), "cols": m.shape[1], "data": m.ravel()} for key, m in matrices.items()},
    }
