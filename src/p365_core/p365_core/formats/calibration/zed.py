"""Stereolabs' factory calibration, SN<serial>.conf."""

import logging
import math
import re

import numpy as np

from p365_core.formats.documents.fields import CHECK, Field, Size, named_lens, numbered_rig
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig

_log = logging.getLogger(__name__)

_SIZES = {
    "4K": (3840, 2160),
    "QHDPLUS": (3200, 1800),
    "2K": (2208, 1242),
    "FHD1200": (1920, 1200),
    "FHD": (1920, 1080),
    "HD": (1280, 720),
    "SVGA": (960, 600),
    "VGA": (672, 376),
}


def read_zed(text: str, path: AnyPath, image_size: Size | None) -> Rig:
    sections = Field(_sections(text, path), path)
    modes = [mode for mode in _SIZES if sections[f"LEFT_CAM_{mode}"]]
    if not modes:
        raise sections.error(f"there is no LEFT_CAM section for a known resolution ({', '.join(_SIZES)})")
    mode = min(modes, key=lambda mode: _mismatch(_SIZES[mode], image_size)) if image_size else modes[0]
    lenses = [_lens(sections, side, mode) for side in ("LEFT", "RIGHT")]
    rig = numbered_rig(lenses, [np.eye(4), poses.invert(_right_from_left(sections["STEREO"], mode))])
    _log.warning(
        f"{path} describes a ZED's raw images (using its {mode} mode), but the ZED SDK and ROS node "
        "normally give rectified ones. For rectified images, use their camera_info instead."
    )
    return rig


def _sections(text: str, path: AnyPath) -> dict[str, dict[str, str]]:
    """Section names in upper case, keys in lower case."""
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
            raise InputError.at(path, cause, CHECK, f"line {number}")
    return sections


def _mismatch(size: Size, wanted: Size) -> tuple[float, float]:
    """The shape counts first, since images are often scaled down. The two may be side by side."""
    width, height = max(wanted[0], 1), max(wanted[1], 1)
    shape = min(abs(math.log(size[0] / size[1] * height / side)) for side in (width, width / 2))
    return round(shape, 3), size[1] / height if size[1] % height == 0 else 100 + abs(size[1] - height)


def _lens(sections: Field, side: str, mode: str) -> Lens:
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
    return named_lens(camera, model, values, _SIZES[mode])


def _right_from_left(stereo: Field, mode: str) -> Floats:
    """OpenCV's stereo R as the vector (RX, CV, RZ), and its T as (-Baseline, TY, TZ) in millimetres.

    That is how Stereolabs' zed-opencv-calibration writes the file.
    """
    baseline = stereo["baseline"].number()
    if baseline < 1:
        raise stereo["baseline"].error(f"{baseline:g} is not a baseline in millimetres")
    rx, cv, rz, ty, tz = (
        stereo[f"{key}_{mode.lower()}"] or stereo[key] for key in ("rx", "cv", "rz", "ty", "tz")
    )
    shift = [-baseline, *(field.number() if field else 0.0 for field in (ty, tz))]
    rotation = poses.rotation_from_vector([field.number() for field in (rx, cv, rz)])
    return poses.compose(rotation, np.array(shift) / 1000)
