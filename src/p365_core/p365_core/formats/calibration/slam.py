"""The calibrations of ORB-SLAM, stella_vslam, VINS, Basalt and the ZED SDK, which name each parameter."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.calibration.kalibr import imu_offset_from_shift, read_noise
from p365_core.formats.calibration.opencv import lens_from_camera_info
from p365_core.formats.documents.io import (
    CHECK_SOURCE,
    MAX_LENGTH_ERROR,
    Entry,
    Size,
    image_size_from,
    read_document,
)
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.rig import Camera, Rig

_ORB_MODELS = {
    **dict.fromkeys(("pinhole", "rectified", "perspective"), "pinhole"),
    **dict.fromkeys(("kannalabrandt8", "fisheye"), "kannala_brandt"),
    "equirectangular": "equirect",
}
_ORB_TERM = r"[kpds]\d|xi|alpha|beta|skew|dist.*"
_ORB_NOISE = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")
_VINS_MODELS = {
    "pinhole": ("pinhole", {}),
    "pinhole_full": ("rational", {}),
    "mei": ("unified", {"gamma1": "fx", "gamma2": "fy", "u0": "cx", "v0": "cy"}),
    # VINS numbers a term by its position in the series, whose first is the angle itself.
    "kannala_brandt": (
        "kannala_brandt",
        {"mu": "fx", "mv": "fy", "u0": "cx", "v0": "cy", "k2": "k1", "k3": "k2", "k4": "k3", "k5": "k4"},
    ),
}
_BASALT_MODELS = {
    "pinhole": "pinhole",
    "pinhole-radtan8": "rational",
    "kb4": "kannala_brandt",
    "ds": "double_sphere",
    "eucm": "eucm",
    "ucm": "eucm",
}
_BASALT_NOISE = ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std")
_ZED_SIZES = {
    "4K": (3840, 2160),
    "QHDPLUS": (3200, 1800),
    "2K": (2208, 1242),
    "FHD1200": (1920, 1200),
    "FHD": (1920, 1080),
    "HD": (1280, 720),
    "SVGA": (960, 600),
    "VGA": (672, 376),
}


def read_orb_slam(settings: Entry) -> Rig:
    """Read the settings of ORB-SLAM or stella_vslam: one or two cameras, and any IMU."""
    nested = {f"Camera.{name}": settings["Camera"][name].value for name in settings["Camera"].names}
    settings = Entry(settings.value | nested, settings.path)
    if settings["LEFT.K"]:
        return _orb_raw_stereo(settings)
    rig, imu_from_first = _orb_cameras(settings), settings.one_of("IMU.T_b_c1", "Tbc")
    if not imu_from_first:
        return rig
    return replace(rig, imu=Imu(poses.invert(imu_from_first.rigid()), None, read_noise(settings, _ORB_NOISE)))


def _orb_cameras(settings: Entry) -> Rig:
    first = _orb_lens(settings, "Camera1" if settings["Camera1.fx"] else "Camera")
    if settings["Camera2.fx"]:
        left_from_right = settings.one_of("Stereo.T_c1_c2", "Tlr").rigid()
        return _numbered_rig([first, _orb_lens(settings, "Camera2")], [np.eye(4), left_from_right])
    # An RGB-D camera has a baseline too, but an imaginary one, so only this type proves a second camera.
    if settings["Stereo.b"] and str(settings["Camera.type"].value).lower() == "rectified":
        left_from_right = poses.compose(np.eye(3), [settings["Stereo.b"].number(), 0, 0])
        return _numbered_rig([first, first], [np.eye(4), left_from_right])
    return Rig.single(first)


def _orb_lens(settings: Entry, camera: str) -> Lens:
    kind = settings.one_of("Camera.type", "Camera.model") or Entry("pinhole", settings.path)
    model = kind.model(_ORB_MODELS, "camera type", "Use PinHole, KannalaBrandt8 or fisheye.")
    terms = [
        name.partition(".")[2] for name in settings.names if re.fullmatch(rf"{camera}\.({_ORB_TERM})", name)
    ]
    values = {name: settings[f"{camera}.{name}"] for name in ("fx", "fy", "cx", "cy", *terms)}
    size = image_size_from(
        settings.one_of("Camera.width", "Camera.cols"), settings.one_of("Camera.height", "Camera.rows")
    )
    return _named_lens(settings, model, values, size)


def _orb_raw_stereo(settings: Entry) -> Rig:
    lenses, rectified_from_cameras = zip(
        *(_orb_raw_camera(settings, side) for side in ("LEFT", "RIGHT")), strict=True
    )
    warn(
        "raw_stereo_calibration",
        f"{settings.path} describes both raw and rectified images. Using the raw cameras; "
        "for rectified images, remove the LEFT and RIGHT entries.",
    )
    return _numbered_rig(lenses, rectified_from_cameras)


def _orb_raw_camera(settings: Entry, side: str) -> tuple[Lens, Floats]:
    """Return the lens, and the camera's pose (4, 4) in the rectified left camera's frame."""
    k, d, r, p = (settings[f"{side}.{name}"] for name in "KDRP")
    size = image_size_from(settings[f"{side}.width"], settings[f"{side}.height"])
    with k.reporting_errors():
        lens = lens_from_camera_info("plumb_bob", k.numbers(9), d.numbers(), size)
    projection = p.matrix(3, 4)
    with p.reporting_errors():
        position = -np.linalg.solve(projection[:, :3], projection[:, 3])
    return lens, poses.compose(r.rotation(), position)


def read_vins_camera(camera: Entry) -> Lens:
    """Read one camera's file of VINS-Mono or VINS-Fusion."""
    fix = f"Calibrate again with one of {', '.join(_VINS_MODELS).upper()}."
    model, renamed = camera["model_type"].model(_VINS_MODELS, "model", fix)
    groups = [camera[f"{name}_parameters"] for name in ("projection", "distortion", "mirror")]
    if model != "kannala_brandt":
        groups[1].required()
    values = {new: groups[0][old] for old, new in renamed.items()}
    values |= {renamed.get(name, name): group[name] for group in groups for name in group.names}
    return _named_lens(
        groups[0], model, values, image_size_from(camera["image_width"], camera["image_height"])
    )


def read_vins_settings(settings: Entry) -> Rig:
    """Read VINS-Fusion's main file, and the camera files that it names. Its body frame is the IMU's."""
    count = 2 if settings["num_of_cam"] and settings["num_of_cam"].number() == 2 else 1
    files = [Path(settings.path).parent / str(settings[f"cam{n}_calib"].required()) for n in range(count)]
    lenses = [read_vins_camera(Entry(read_document(file), file)) for file in files]
    if count == 1 and not settings["body_T_cam0"]:
        return Rig.single(lenses[0])
    body_from_cameras = [settings[f"body_T_cam{n}"].rigid() for n in range(count)]
    return _numbered_rig(lenses, body_from_cameras, _vins_imu(settings))


def _vins_imu(settings: Entry) -> Imu | None:
    """What VINS is told to estimate is only a first guess, and is left unknown."""

    def is_set(key: str) -> bool:
        return bool(settings[key]) and settings[key].number() != 0

    if not is_set("imu"):
        return None
    return Imu(
        None if is_set("estimate_extrinsic") else np.eye(4),
        None if is_set("estimate_td") else imu_offset_from_shift(settings["td"]),
        topic=settings["imu_topic"].text(),
    )


def read_basalt(calibration: Entry) -> Rig:
    """Read the `value0` entry of Basalt's calibration JSON."""
    cameras, extrinsics, sizes = (
        calibration[key].entries() for key in ("intrinsics", "T_imu_cam", "resolution")
    )
    if not 0 < len(cameras) == len(extrinsics) == len(sizes):
        counts = f"{len(cameras)} intrinsics, {len(extrinsics)} T_imu_cam and {len(sizes)} resolutions"
        raise calibration.error(f"there are {counts}")
    lenses = [_basalt_lens(*pair) for pair in zip(cameras, sizes, strict=True)]
    imu_from_cameras = [_basalt_pose(entry) for entry in extrinsics]
    return _numbered_rig(lenses, imu_from_cameras, _basalt_imu(calibration, imu_from_cameras[0]))


def _basalt_imu(calibration: Entry, imu_from_first: Floats) -> Imu | None:
    # Calibrating the cameras alone leaves the first one at the identity.
    if np.allclose(imu_from_first, np.eye(4), rtol=0, atol=1e-9):
        return None
    offset = imu_offset_from_shift(calibration["cam_time_offset_ns"], 1e-9)
    return Imu(np.eye(4), offset, read_noise(calibration, _BASALT_NOISE))


def _basalt_lens(camera: Entry, size: Entry) -> Lens:
    kind, intrinsics = camera["camera_type"], camera["intrinsics"]
    model = kind.model(_BASALT_MODELS, "camera type")
    # rpmax is the radius at which the model folds back, which a lens finds for itself.
    values = {name: intrinsics[name] for name in intrinsics.names if name != "rpmax"}
    if kind.word() == "ucm":
        values["beta"] = Entry(1.0, camera.path)
    for name in MODELS[model][1] if kind.word() != "pinhole" else ():
        values.get(name, intrinsics[name]).required()
    return _named_lens(intrinsics, model, values, size.size())


def _basalt_pose(imu_from_camera: Entry) -> Floats:
    quaternion = [imu_from_camera[f"q{axis}"].number() for axis in "xyzw"]
    if abs(math.hypot(*quaternion) - 1) > MAX_LENGTH_ERROR:
        raise imu_from_camera.error(f"the quaternion has length {math.hypot(*quaternion):.4g}, not 1")
    return poses.from_values([imu_from_camera[f"p{axis}"].number() for axis in "xyz"] + quaternion)


def read_zed(text: str, path: AnyPath, image_size: Size | None) -> Rig:
    """Read Stereolabs' factory file, SN<serial>.conf, at the resolution that best suits `image_size`."""
    sections = Entry(_zed_sections(text, path), path)
    modes = [mode for mode in _ZED_SIZES if sections[f"LEFT_CAM_{mode}"]]
    if not modes:
        raise sections.error(f"there is no LEFT_CAM section for a known resolution ({', '.join(_ZED_SIZES)})")
    mode = (
        min(modes, key=lambda mode: _mode_mismatch(_ZED_SIZES[mode], image_size)) if image_size else modes[0]
    )
    lenses = [_zed_lens(sections, side, mode) for side in ("LEFT", "RIGHT")]
    rig = _numbered_rig(lenses, [np.eye(4), poses.invert(_zed_right_from_left(sections["STEREO"], mode))])
    warn(
        "raw_stereo_calibration",
        f"{path} describes a ZED's raw images (using its {mode} mode), but the ZED SDK and ROS node "
        "normally give rectified ones. For rectified images, use their camera_info instead.",
    )
    return rig


def _zed_sections(text: str, path: AnyPath) -> dict[str, dict[str, str]]:
    """Parse the INI text, with section names in upper case and keys in lower case."""
    sections: dict[str, dict[str, str]] = {}
    current: dict[str, str] = {}
    for number, raw in enumerate(text.split("\n"), 1):
        line = re.split("[#;]", raw)[0].strip()
        key, equals, value = (part.strip() for part in line.partition("="))
        if line.startswith("[") and line.endswith("]"):
            current = sections.setdefault(line[1:-1].strip().upper(), {})
        elif equals and key.lower() not in current:
            current[key.lower()] = value.strip("\"'").replace(",", ".")
        elif line:
            cause = (
                f"{short_repr(key)} appears twice"
                if equals
                else f"expected key=value, found {short_repr(line)}"
            )
            raise InputError.at(path, cause, CHECK_SOURCE, f"line {number}")
    return sections


def _mode_mismatch(size: Size, wanted: Size) -> tuple[float, float]:
    """Rank a mode by its aspect ratio, alone or side by side, then by whether it scales down to `wanted`."""
    width, height = max(wanted[0], 1), max(wanted[1], 1)
    aspect_error = min(abs(math.log(size[0] / size[1] * height / side)) for side in (width, width / 2))
    return round(aspect_error, 3), size[1] / height if size[1] % height == 0 else 100 + abs(size[1] - height)


def _zed_lens(sections: Entry, side: str, mode: str) -> Lens:
    """A DISTO section holds the model that the SDK uses; the terms beside the matrix approximate it."""
    camera = sections[f"{side}_CAM_{mode}"]
    terms = sections[f"{side}_DISTO"] or camera
    terms["k1"].required()
    values = {name: camera[name] for name in ("fx", "fy", "cx", "cy")}
    values |= {name: terms[name] for name in terms.names if name not in values}
    used = {name for name, value in values.items() if value.number() != 0}
    if "k4" in used and not used & {"p1", "p2", "k5", "k6"}:
        model = "kannala_brandt"
    else:
        model = "rational" if used & {"k4", "k5", "k6"} else "pinhole"
    return _named_lens(camera, model, values, _ZED_SIZES[mode])


def _zed_right_from_left(stereo: Entry, mode: str) -> Floats:
    """Return the stereo extrinsics (4, 4), in metres.

    As Stereolabs' zed-opencv-calibration writes them, OpenCV's R is the rotation vector (RX, CV, RZ),
    and its T is (-Baseline, TY, TZ) in millimetres.
    """
    baseline = stereo["baseline"].number()
    if baseline < 1:
        raise stereo["baseline"].error(f"{baseline:g} is not a baseline in millimetres")
    rx, cv, rz, ty, tz = (
        stereo[f"{key}_{mode.lower()}"] or stereo[key] for key in ("rx", "cv", "rz", "ty", "tz")
    )
    translation_mm = [-baseline, *(entry.number() if entry else 0.0 for entry in (ty, tz))]
    rotation = poses.rotation_from_vector([entry.number() for entry in (rx, cv, rz)])
    return poses.compose(rotation, np.array(translation_mm) / 1000)


def _named_lens(parent: Entry, model: str, values: dict[str, Entry], size: Size | None) -> Lens:
    """Build a lens from parameters by name. Distortion terms may be absent, but none may be left over."""
    names = MODELS[model][1]
    for name, value in values.items():
        if name not in names and value and value.number() != 0:
            raise value.error(f"the {model} model has no such term", "Calibrate again without it.")
    entries = {name: values.get(name, parent[name]) for name in names}
    numbers = [0.0 if name[0] in "kp" and not entry else entry.number() for name, entry in entries.items()]
    with parent.reporting_errors():
        return Lens(model, tuple(numbers), size)


def _numbered_rig(lenses: Sequence[Lens], rig_from_cameras: Iterable[Floats], imu: Imu | None = None) -> Rig:
    """Build a rig of cam0, cam1 and so on, from poses in any common frame."""
    pairs = enumerate(zip(lenses, rig_from_cameras, strict=True))
    return Rig(tuple(Camera(f"cam{index}", lens, pose) for index, (lens, pose) in pairs), imu)
