"""A rig's figures, and its report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from p365_calib.results import residual_figure, residual_rms
from p365_calib.rig.bundle import Placed
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.geometry import poses
from p365_core.report import blocks
from p365_core.report.blocks import Html, number
from p365_core.sensors.rig import Camera, Rig


def figures(camera: Camera, placed: Placed | None) -> dict[str, Any]:
    """A camera that was not `solved` kept its calibration's place."""
    always = {"solved": placed is not None, "rig_from_camera": pose_as_dict(camera.rig_from_camera)}
    if placed is None:
        return always
    return always | {
        "sigma_position": placed.position_sigma,
        "sigma_rotation_deg": float(np.degrees(placed.rotation_sigma)),
        "offset": placed.offset,
        "offset_sigma": placed.offset_sigma,
        "drift": placed.drift,
        "sightings": placed.sightings,
        "reprojection_rms_px": residual_rms([placed.errors]),
    }


def sections(rig: Rig, found: Mapping[str, Placed]) -> list[Html]:
    every = list(found.values())
    headlines = [
        ("Cameras solved", str(len(found)), f"of {len(rig.cameras)}"),
        (
            "Uncertainty, worst",
            number(1000 * max(each.position_sigma for each in every), "mm", 2),
            f"and {number(np.degrees(max(each.rotation_sigma for each in every)), '°', 2)}",
        ),
        (
            "Reprojection error",
            number(residual_rms([each.errors for each in every]), "px"),
            "RMS over all cameras",
        ),
    ]
    header = ("Camera", "x (mm)", "y (mm)", "z (mm)", "± (mm)", "Rotation vector (°)", "± (°)")
    fits = (
        "Camera",
        "Clock offset (s)",
        "± (ms)",
        "Drift (ppm)",
        "Sightings",
        "On the rig (px)",
        "Alone (px)",
    )
    errors = [
        residual_figure(c.name, c.lens.size, found[c.name].errors) for c in rig.cameras if c.name in found
    ]
    return [
        blocks.headlines(headlines),
        blocks.section(
            "Cameras on the rig",
            blocks.note(
                f"In the frame of {rig.names[0]}: x right, y down, z forward. ± is a standard deviation."
            ),
            blocks.table(header, [_pose_row(c, found.get(c.name)) for c in rig.cameras], [0]),
        ),
        blocks.section(
            "Clocks and fit",
            blocks.note("An offset is added to the camera's stamps, and holds for these recordings only."),
            blocks.table(fits, [_fit_row(*pair) for pair in found.items()], [0]),
        ),
        blocks.section("Reprojection error across the image", blocks.columns(*errors)),
    ]


def _pose_row(camera: Camera, placed: Placed | None) -> list[str]:
    pose = camera.rig_from_camera
    return [
        camera.name,
        *(f"{value:.2f}" for value in (1000 * pose[:3, 3]).round(2) + 0.0),
        number(1000 * placed.position_sigma, digits=2) if placed else "kept",
        ", ".join(f"{value:.3f}" for value in np.degrees(poses.vector_from_rotation(pose)).round(3) + 0.0),
        number(np.degrees(placed.rotation_sigma), digits=2) if placed else "kept",
    ]


def _fit_row(name: str, placed: Placed) -> list[str]:
    clock = [
        f"{placed.offset:.5f}",
        number(1000 * placed.offset_sigma, digits=2),
        f"{1e6 * placed.drift:.0f}",
    ]
    return [
        name,
        *clock,
        f"{placed.sightings:,}",
        number(residual_rms([placed.errors])),
        number(placed.alone_rms),
    ]
