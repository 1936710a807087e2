"""The table of the rolling shutter and the IMU."""

from typing import Any

from p365_core.report import blocks
from p365_core.report.blocks import Html, number


def motion_section(summary: dict[str, Any]) -> Html | None:
    rows = [_readout_row(name, readout) for name, readout in summary["readout"].items()]
    if imu := summary["imu"]:
        rows += [
            ["IMU clock offset", f"{imu['offset']:.5f} s ± {1000 * imu['offset_sigma']:.2f} ms"],
            ["IMU clock drift", f"{1e6 * imu['drift']:.0f} ppm"],
            ["IMU position on the rig", _vector(imu["rig_from_imu"]["position"], 1000, "mm")],
            ["Direction of up, sigma", number(imu["up_sigma_deg"], "°", 2)],
            ["Gyro bias", _vector(imu["gyro_bias"], 1000, "mrad/s")],
            ["Accelerometer bias", _vector(imu["accel_bias"], 1000, "mm/s²")],
            ["Gyro noise, over the stated", number(imu["gyro_noise_factor"], digits=2)],
            ["Accelerometer noise, over the stated", number(imu["accel_noise_factor"], digits=2)],
            ["Factor on bridged sigmas, from trial gaps", number(imu["bridging_factor"], digits=2)],
        ]
    return (
        blocks.section("Shutter and IMU", blocks.table(("Quantity", "Value"), rows, [0, 1])) if rows else None
    )


def _readout_row(camera: str, readout: dict[str, Any]) -> list[str]:
    doubt = " ms, as given" if readout["sigma"] is None else f" ± {1000 * readout['sigma']:.2f} ms"
    return [f"Readout of {camera}, by {readout['along']}", f"{1000 * readout['seconds']:.2f}{doubt}"]


def _vector(values: list[float], factor: float, unit: str) -> str:
    return f"{', '.join(f'{factor * value:.1f}' for value in values)} {unit}"
