"""A EuRoC MAV sequence, in the ASL layout."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.documents.io import dump_yaml
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import InputError
from p365_dataset.export.footage import Footage
from p365_dataset.export.request import Request
from p365_dataset.export.source import Source
from p365_dataset.export.text import cells, thinned, w_first, write_lines

_HEADER = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"


def export_euroc(source: Source, request: Request, folder: Path) -> int:
    rig_from_body = source.rig_from_frame(request.frame)
    if request.images or request.recording is not None:
        _write_cameras(Footage(source, request, colour=False), poses.invert(rig_from_body), folder / "mav0")
    elif request.view or request.use or request.camera:
        cause = "without images, euroc holds no cameras"
        raise InputError.at("--view, --use or --camera", cause, "Add --images, or give --frame.")
    trajectory = thinned(source, rig_from_body, request.every)
    rows = np.hstack([trajectory.positions, w_first(trajectory.world_from_body)])
    lines = (f"{stamp},{cells(row, ',')}" for stamp, row in zip(trajectory.stamps, rows, strict=True))
    truth = folder / "mav0" / "state_groundtruth_estimate0"
    write_lines(truth / "data.csv", [_HEADER, *lines])
    _write_sensor(truth, "pose", np.eye(4))
    return len(trajectory)


def _write_cameras(footage: Footage, body_from_rig: Floats, folder: Path) -> None:
    shots = footage.shots(terms=4)
    stills = footage.stills(shots, folder, "cam{index}/data/{stamp}.png")
    for index, shot in enumerate(shots):
        stamps = np.array([still.stamp for still in stills if still.shot == index])
        lines = ["#timestamp [ns],filename", *(f"{stamp},{stamp}.png" for stamp in stamps)]
        write_lines(folder / f"cam{index}" / "data.csv", lines)
        _write_sensor(
            folder / f"cam{index}",
            "camera",
            body_from_rig @ shot.rig_from_camera,
            comment=shot.name,
            rate_hz=round(SECOND / (median_step(stamps) or SECOND), 3),
            resolution=list(shot.lens.known_size),
            camera_model="pinhole",
            intrinsics=list(shot.lens.parameters[:4]),
            distortion_model="radial-tangential",
            distortion_coefficients=list(shot.lens.parameters[4:8]),
        )


def _write_sensor(folder: Path, kind: str, body_from_sensor: Floats, **more: Any) -> None:
    """OpenCV's reader, which most users of this layout call, needs the first line."""
    matrix = {"cols": 4, "rows": 4, "data": (body_from_sensor.round(12) + 0.0).ravel().tolist()}
    text = dump_yaml({"sensor_type": kind, "T_BS": matrix, **more})
    write_lines(folder / "sensor.yaml", ["%YAML:1.0", text.rstrip()])
