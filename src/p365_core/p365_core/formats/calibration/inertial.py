"""What other tools' calibrations say of the IMU and of the shutter."""

from collections.abc import Sequence
from dataclasses import astuple

from p365_core.formats.calibration.fields import Field
from p365_core.sensors.imu import ImuNoise

MAX_READOUT = 0.25  # s. Real sensors take 5 to 70 ms, so more than this is in another unit.


def camera_shift_as_offset(shift: Field, unit: float = 1.0) -> float | None:
    """Kalibr, Basalt and VINS add their shift to the camera's stamps; we add our offset to the IMU's."""
    return 0.0 - shift.number() * unit if shift else None


def read_noise(section: Field, keys: Sequence[str]) -> ImuNoise:
    """`keys` name the terms of `ImuNoise`, in its order. Of one value for each axis, the largest counts."""
    values = []
    for key, default in zip(keys, astuple(ImuNoise()), strict=True):
        term = section[key]
        given = term.numbers() if isinstance(term.value, list) else [term.number()] if term else []
        if min(given, default=0) < 0:
            raise term.error("a noise density cannot be negative")
        # Tools write zero for a noise that nobody gave them.
        values.append(max(given, default=0) or default)
    return ImuNoise(*values)


def read_line_delay(camera: Field) -> float | None:
    """The readout time, from Kalibr's seconds for each row."""
    delay = camera["line_delay"]
    if not delay:
        return None
    size = camera["resolution"].size()
    if size is None:
        raise delay.error("a line delay needs the image's height", "Add the resolution.")
    readout = delay.number() * (size[1] - 1)
    if abs(readout) > MAX_READOUT:
        raise delay.error(f"this makes a readout of {readout:g} s", "Give the line delay in seconds.")
    return readout
