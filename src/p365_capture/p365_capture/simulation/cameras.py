"""The rigs that a simulation can film with: built-in models, or a user's calibration."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.calibration import load_rig
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens, centred_lens
from p365_core.sensors.rig import Camera, Rig

Size = tuple[int, int]

MAX_PIXELS = 2**26


def pinhole(size: Size = (1920, 1080)) -> Rig:
    """One pinhole camera, about 90 degrees across, with slight barrel distortion."""
    return Rig.single(centred_lens("pinhole", max(size) * 0.52, size, -0.05, 0.01))


def equirect(size: Size = (2880, 1440)) -> Rig:
    """One stitched 360 camera."""
    return Rig.single(Lens("equirect", (), size))


def dual_fisheye(size: Size = (1600, 1600)) -> Rig:
    """Two fisheye lenses of 200 degrees, back to back and 30 mm apart. `size` is each one's."""
    half_view, k1 = math.radians(100), -0.01
    focal = min(size) / 2 / (half_view + k1 * half_view**3)
    lens = centred_lens("kannala_brandt", focal, size, k1)
    front_from_back = poses.compose(poses.rotation_from_vector([0.0, math.pi, 0.0]), [0.0, 0.0, -0.03])
    return Rig((Camera("cam0", lens), Camera("cam1", lens, front_from_back)))


def insta360(size: Size = (1920, 1920)) -> Rig:
    """The factory calibration of one real X4: two different lenses, 31 mm apart and 0.2 degrees askew."""
    scale, middle = min(size) / 5760, np.subtract(size, 1) / 2  # the video shows 5760 pixels of the sensor
    front, back = (
        Lens("unified", (fx * scale, fy * scale, *(middle + scale * np.array([u, v])), 1.94817, *terms), size)
        for fx, fy, u, v, *terms in (
            (4623.31, 4622.28, 6.41, 11.59, 0.39570, 1.25955, -0.00182, 0.00048, -3.94180),
            (4615.10, 4615.49, 9.61, -17.21, 0.38433, 1.30846, 0.00128, 0.00030, -4.00596),
        )
    )
    rotation = poses.rotation_from_quaternion([0.000653, -0.999999, 0.001148, -0.000476])
    front_from_back = poses.compose(rotation, [0.000154, 0.000175, -0.031487])
    return Rig((Camera("cam0", front), Camera("cam1", back, front_from_back)))


_BUILT_IN = {"equirect": equirect, "pinhole": pinhole, "dual-fisheye": dual_fisheye, "insta360": insta360}


def check_size(size: Size, option: str) -> None:
    """Refuse an image size that is too small or too large to render."""
    if not (min(size) >= 16 and size[0] * size[1] <= MAX_PIXELS):
        fix = f"Choose at least 16x16 and at most {MAX_PIXELS:,} pixels."
        raise InputError.at(option, f"{size[0]}x{size[1]} cannot be simulated", fix)


def choose_rig(camera: str | Path, size: Size | None = None) -> Rig:
    """A built-in rig by name, or a calibration's. `size` is that of each camera's image."""
    if size:
        check_size(size, "--size")
    if make := _BUILT_IN.get(str(camera).lower()):
        rig = make(size) if size else make()
    elif Path(camera).exists():
        rig = load_rig(camera, size)
    else:
        raise InputError.at(
            camera, "there is no such file", f"Give a calibration, or {' or '.join(_BUILT_IN)}."
        )
    return Rig(tuple(replace(each, lens=_sized(each.lens, size, camera)) for each in rig.cameras), rig.imu)


def sees_underfoot(rig: Rig) -> bool:
    """Whether the rig, held upright, sees the floor 60 degrees below the horizon ahead and behind."""
    rays = [[0.0, math.sqrt(3), 1.0], [0.0, math.sqrt(3), -1.0]]
    visible = [c.lens.in_image(c.lens.project(rays @ c.rig_from_camera[:3, :3])) for c in rig.cameras]
    return all(map(any, zip(*visible, strict=True)))


def _sized(lens: Lens, size: Size | None, source: str | Path) -> Lens:
    size = size or lens.size
    if size is None:
        raise InputError.at(source, "this calibration states no image size", "Give it with --size.")
    if lens.model == "equirect" and size[0] != 2 * size[1]:
        cause = f"an equirectangular image is twice as wide as high, and {size[0]}x{size[1]} is not"
        raise InputError.at("--size", cause, f"Use {2 * size[1]}x{size[1]}, or another --camera.")
    return lens if size == lens.size else lens.resized(size)
