"""The factory calibration in a trailer, as a rig for the video's images, and what the lenses wore."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_capture.insv.lens_strings import CanvasLens, parse_lenses
from p365_capture.insv.trailer import SETTINGS, Field, Trailer
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

# In order of preference. Generation 3 comes first because it is the unified model as it stands.
_GENERATIONS = {3: Field.LENSES_V3, 6: Field.LENSES_V6, 2: Field.LENSES_V2, 1: Field.LENSES_V1}
_V3_WORD = 0x30400
_FRONT_FROM_BACK = np.diag([-1.0, 1.0, -1.0])
_UPRIGHT_ROLL_DEG = 90.0

_DETECT_ACCESSORY = 6  # as a value of `Field.ACCESSORY`
_ACCESSORIES: dict[str, tuple[int, ...]] = {
    "lens guards": (1, 4, 5, 14),
    "a dive case": (2, 3, 10, 11),
    "ND filters": (7, 8, 9, 12),
}
_DETECTED_ACCESSORIES: dict[str, tuple[int, ...]] = {"lens guards": (1, 2, 4), "ND filters": (5, 6, 7, 8)}


@dataclass(frozen=True, eq=False)
class FactoryLens:
    """One lens of the factory calibration, with its rolling-shutter `readout` in seconds.

    `body_from_lens` (4, 4) is None where the file describes the mounting in a way that is not understood.
    Its position is only nominal unless `has_position`.
    """

    lens: Lens
    body_from_lens: Floats | None
    readout: float | None
    has_position: bool

    def camera(self, name: str) -> Camera:
        """This lens as a camera of a rig, whose frame is the device's body."""
        pose = np.eye(4) if self.body_from_lens is None else self.body_from_lens
        return Camera(name, self.lens, pose, readout=self.readout)


def lens_count(trailer: Trailer) -> int:
    """How many lenses are calibrated; 0 if there is no calibration."""
    counts = (trailer.metadata.text(field).partition("_")[0] for field in _GENERATIONS.values())
    return next((int(count) for count in counts if count in ("1", "2")), 0)


def lens_accessory(trailer: Trailer) -> str:
    """What covered the lenses, by the camera's setting or its own detection. Empty for nothing or unknown."""
    state, names = trailer.metadata.integer(Field.ACCESSORY), _ACCESSORIES
    if state == _DETECT_ACCESSORY:
        state, names = trailer.metadata.integer(Field.DETECTED_ACCESSORY), _DETECTED_ACCESSORIES
    return next((name for name, states in names.items() if state in states), "")


def factory_lenses(trailer: Trailer, size: tuple[int, int]) -> list[FactoryLens]:
    """The lenses in the calibration's order, each for images of `size` (width, height).

    Raises ValueError with the reason why the calibration cannot be used.
    """
    texts = [(trailer.metadata.text(field), generation) for generation, field in _GENERATIONS.items()]
    if not (preferred := next((entry for entry in texts if entry[0]), None)):
        raise ValueError("the camera wrote no lens model")
    stated = parse_lenses(*preferred)
    readout = _readout(trailer, np.array([lens.angles[2] for lens in stated]))
    return [
        FactoryLens(
            _in_video(trailer, lens, (index + 0.5) / len(stated), size),
            _body_from_lens(lens, index),
            readout,
            has_position=lens.position is not None,
        )
        for index, lens in enumerate(stated)
    ]


def _in_video(trailer: Trailer, stated: CanvasLens, centre_share: float, size: tuple[int, int]) -> Lens:
    """A lens in the video's pixels.

    The video shows a scaled window round the middle of this lens's part of the canvas. That middle lies at
    `centre_share` of the canvas's width.
    """
    window = np.array([trailer.window.integer(k) for k in (3, 4)], float)
    offset = np.array([trailer.window.integer(k) for k in (5, 6)], float)
    if window.min() <= 0:
        raise ValueError("it does not say which part of the sensor the video shows")
    scale = np.divide(size, window)
    if abs(scale[0] / scale[1] - 1) > SETTINGS.max_aspect_error:
        raise ValueError(f"its lens model is for another shape than these {size[0]}x{size[1]} images")
    values = np.array(stated.lens.parameters)
    off_centre = (values[2:4] + 0.5 - stated.canvas * [centre_share, 0.5] - offset) * scale
    if np.abs(off_centre / size).max() > SETTINGS.max_principal_point_offset:
        raise ValueError("its lens model is centred far from the middle of the images")
    centre = off_centre + np.subtract(size, 1) / 2
    return Lens("unified", (*values[:2] * scale, *centre, *values[4:]), size)


def _body_from_lens(stated: CanvasLens, index: int) -> Floats | None:
    """The pose (4, 4) of lens `index`, or None if its angles or baseline are implausible.

    In optical axes, lens_from_body = Ry(pitch) Rx(yaw) Rz(90 deg - roll), after a half turn about y for the
    second lens. So yaw and pitch have each other's usual axes. Roll is near a whole quarter turn.
    """
    yaw, pitch, roll = stated.angles
    yaw = (yaw + 90) % 180 - 90 if index else yaw
    if max(abs(yaw), abs(pitch), abs((roll + 45) % 90 - 45)) > SETTINGS.max_mounting_angle_deg:
        return None
    position = [0, 0, -index * SETTINGS.nominal_baseline_m] if stated.position is None else stated.position
    if index and not SETTINGS.min_baseline_m < -position[2] < SETTINGS.max_baseline_m:
        return None
    x, y, z = poses.rotation_from_vector(np.diag(np.radians([yaw, pitch, _UPRIGHT_ROLL_DEG - roll])))
    lens_from_body = stated.lens_from_stated @ y @ x @ z @ (_FRONT_FROM_BACK if index else np.eye(3))
    return poses.compose(lens_from_body.T, position)


def _readout(trailer: Trailer, rolls: Floats) -> float | None:
    """The readout in seconds, or None if it is implausible or its direction is in doubt.

    The file gives no direction, and sensors whose `rolls` (degrees) differ may not both read downwards.
    """
    seconds = trailer.metadata.double(Field.READOUT) / 1000
    return seconds if 0 < seconds < SETTINGS.max_readout_s and np.ptp(rolls) < 45 else None


def calibration_fields(rig: Rig) -> dict[Field, Any]:
    """The metadata that `factory_lenses` reads back as this rig of two unified lenses."""
    width, height = rig.cameras[0].lens.known_size
    numbers = [number for index, camera in enumerate(rig.cameras) for number in _lens_row(camera, index)]
    return {
        Field.SIZE: {1: width, 2: height},
        Field.READOUT: 1000.0 * max(rig.cameras[0].readout or 0.0, 0.0),
        Field.WINDOW: {1: width, 2: height, 3: width, 4: height},
        Field.LENSES_V3: "_".join(f"{number:.12g}" for number in (len(rig.cameras), *numbers, _V3_WORD)),
    }


def _lens_row(camera: Camera, index: int) -> list[float]:
    """The row of generation 3 that describes camera `index`."""
    fx, fy, cx, cy, xi, k1, k2, p1, p2, k3 = camera.lens.parameters
    width, height = camera.lens.known_size
    misalignment = camera.rig_from_camera[:3, :3].T @ (_FRONT_FROM_BACK if index else np.eye(3))
    yaw, pitch, turn = np.degrees(
        [
            -np.arcsin(misalignment[1, 2]),
            np.arctan2(misalignment[0, 2], misalignment[2, 2]),
            np.arctan2(misalignment[1, 0], misalignment[1, 1]),
        ]
    )
    mounting = [yaw, pitch, _UPRIGHT_ROLL_DEG - turn, *camera.rig_from_camera[:3, 3]]
    return [xi, fx, fy, cx + index * width, cy, *mounting, k1, k2, k3, p1, p2, 2 * width, height, 0]
