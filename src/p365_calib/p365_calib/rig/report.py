"""A rig calibration's figures, and its report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from p365_calib.results import residual_figure, residual_rms
from p365_calib.rig.bundle import CameraEstimate
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.geometry import poses
from p365_core.report import blocks
from p365_core.report.blocks import Html, number
from p365_core.sensors.rig import Camera, Rig

_POSE_HEADER = ("Camera", "x (mm)", "y (mm)", "z (mm)", "± (mm)", "Rotation vector (°)", "± (°)")
_FIT_HEADER = (
    "Camera",
    "Clock offset (s)",
    "± (ms)",
    "Drift (ppm)",
    "Sightings",
    "On the rig (px)",
    "Alone (px)",
)


def camera_figures(camera: Camera, estimate: CameraEstimate | None) -> dict[str, Any]:
    """One camera's entry in rig.json. One without an `estimate` has kept its calibration's pose."""
    figures = {"solved": estimate is not None, "rig_from_camera": pose_as_dict(camera.rig_from_camera)}
    if estimate is None:
        return figures
    return figures | {
        "sigma_position": estimate.position_sigma,
        "sigma_rotation_deg": float(np.degrees(estimate.rotation_sigma)),
        "offset": estimate.offset,
        "offset_sigma": estimate.offset_sigma,
        "drift": estimate.drift,
        "sightings": estimate.sightings,
        "reprojection_rms_px": residual_rms(estimate.residuals),
    }


def report_sections(rig: Rig, estimates: Mapping[str, CameraEstimate]) -> list[Html]:
    """The content of the report."""
    position_sigma = number(1000 * max(each.position_sigma for each in estimates.values()), "mm", 2)
    rotation_sigma = number(np.degrees(max(each.rotation_sigma for each in estimates.values())), "°", 2)
    rms = residual_rms(*(each.residuals for each in estimates.values()))
    headlines = [
        ("Cameras solved", str(len(estimates)), f"of {len(rig.cameras)}"),
        ("Uncertainty, worst", position_sigma, f"and {rotation_sigma}"),
        ("Reprojection error", number(rms, "px"), "RMS over all cameras"),
    ]
    solved = [camera for camera in rig.cameras if camera.name in estimates]
    maps = [residual_figure(each.name, each.lens.size, estimates[each.name].residuals) for each in solved]
    return [
        blocks.headlines(headlines),
        blocks.section(
            "Cameras on the rig",
            blocks.note(
                f"In the frame of {rig.names[0]}: x right, y down, z forward. ± is a standard deviation."
            ),
            blocks.table(
                _POSE_HEADER, [_pose_row(each, estimates.get(each.name)) for each in rig.cameras], [0]
            ),
        ),
        blocks.section(
            "Clocks and fit",
            blocks.note("An offset is added to the camera's stamps, and holds for these recordings only."),
            blocks.table(_FIT_HEADER, [_fit_row(name, each) for name, each in estimates.items()], [0]),
        ),
        blocks.section("Reprojection error across the image", blocks.columns(*maps)),
    ]


def _pose_row(camera: Camera, estimate: CameraEstimate | None) -> list[str]:
    # Adding 0.0 turns a rounded -0.0 into 0.0.
    position = (1000 * camera.rig_from_camera[:3, 3]).round(2) + 0.0
    rotation = np.degrees(poses.vector_from_rotation(camera.rig_from_camera)).round(3) + 0.0
    return [
        camera.name,
        *(f"{value:.2f}" for value in position),
        number(1000 * estimate.position_sigma, digits=2) if estimate else "kept",
        ", ".join(f"{value:.3f}" for value in rotation),
        number(np.degrees(estimate.rotation_sigma), digits=2) if estimate else "kept",
    ]


def _fit_row(name: str, estimate: CameraEstimate) -> list[str]:
    return [
        name,
        f"{estimate.offset:.5f}",
        number(1000 * estimate.offset_sigma, digits=2),
        f"{1e6 * estimate.drift:.0f}",
        f"{estimate.sightings:,}",
        number(residual_rms(estimate.residuals)),
        number(estimate.alone_rms),
    ]
