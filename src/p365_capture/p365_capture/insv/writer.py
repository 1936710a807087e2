"""A trailer that makes a simulated video an .insv."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.insv.calibration import HALF_TURN
from p365_capture.insv.telemetry import EXPOSURE, RAW_RANGES, RAW_SAMPLE, RAW_ZERO
from p365_capture.insv.trailer import ENTRY, FOOTER, MAGIC, TAIL, Field, Record, encode
from p365_core.geometry.arrays import Ints
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sensors.rig import Camera, Rig

_FIRST_FRAME = 5_000_000  # microseconds since the camera was switched on
_VERSION, _SENSOR_ROLL = 3, 90.0


def write_trailer(path: Path, rig: Rig, stamps: Ints, exposure: float, imu: ImuSamples) -> None:
    """Append to a video with a track for each of two unified lenses that stand back to back."""
    exposures = np.zeros(len(stamps), EXPOSURE)
    exposures["time"], exposures["values"] = _FIRST_FRAME + np.rint(stamps / 1000), exposure
    samples = np.zeros(len(imu), RAW_SAMPLE)
    samples["time"] = _FIRST_FRAME + np.rint(imu.stamps / 1000 - exposure * 1e6 / 2)
    shares = np.stack([imu.force / GRAVITY / RAW_RANGES[0], np.degrees(imu.gyro) / RAW_RANGES[1]], axis=1)
    samples["values"] = np.rint((shares + 1) * RAW_ZERO).clip(0, 2 * RAW_ZERO - 1)
    records = {Record.IMU: samples.tobytes(), Record.EXPOSURE: exposures.tobytes()}
    with path.open("ab") as file:
        file.write(pack_trailer(records | {Record.METADATA: encode(_metadata(rig))}))


def pack_trailer(records: Mapping[Record, bytes]) -> bytes:
    """The records, their index and the footer."""
    body, index = b"", b""
    for kind, data in records.items():
        form = int(kind == Record.METADATA)
        index += ENTRY.pack(kind, form, len(data), len(body))
        body += data + TAIL.pack(form, kind, len(data))
    body += index + TAIL.pack(0, Record.INDEX, len(index))
    return body + FOOTER.pack(len(body) + FOOTER.size, _VERSION, MAGIC)


def _metadata(rig: Rig) -> dict[Field, Any]:
    width, height = rig.cameras[0].lens.known_size
    numbers = [number for index, camera in enumerate(rig.cameras) for number in _describe(camera, index)]
    return {
        Field.MODEL: "p365 simulation",
        Field.SIZE: {1: width, 2: height},
        Field.FIRST_FRAME: _FIRST_FRAME,
        Field.READOUT: 1000.0 * max(rig.cameras[0].readout or 0.0, 0.0),
        Field.WINDOW: {1: width, 2: height, 3: width, 4: height},
        Field.LENSES: "_".join(f"{number:.12g}" for number in (len(rig.cameras), *numbers, 0)),
        Field.RAW_IMU: 1,
        Field.IMU_RANGES: dict(enumerate(RAW_RANGES, 1)),
    }


def _describe(camera: Camera, index: int) -> list[float]:
    fx, fy, cx, cy, xi, k1, k2, p1, p2, k3 = camera.lens.parameters
    width, height = camera.lens.known_size
    askew = camera.rig_from_camera[:3, :3].T @ (HALF_TURN if index else np.eye(3))
    yaw, pitch, roll = np.degrees(
        [-np.arcsin(askew[2, 0]), np.arctan2(askew[2, 1], askew[2, 2]), np.arctan2(askew[1, 0], askew[0, 0])]
    )
    mounting = [yaw, pitch, roll + _SENSOR_ROLL, *camera.rig_from_camera[:3, 3]]
    return [xi, fx, fy, cx + index * width, cy, *mounting, k1, k2, k3, p1, p2, 2 * width, height, 0]
