"""What `p365 export` is asked for, and the thresholds that it works with. This module imports quickly."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path

from p365_core.runtime.errors import InputError

_CAMERA_OPTIONS = ("recording", "camera", "use", "view", "images", "undistort")

# The options that each format takes.
FORMATS = {
    "tum": ("frame", "view", "every"),
    "kitti": ("frame", "view", "every"),
    "euroc": ("frame", "every", *_CAMERA_OPTIONS),
    "colmap": ("every", *_CAMERA_OPTIONS),
    "nerfstudio": ("every", *_CAMERA_OPTIONS),
    "princeton365": ("depth", "depth_unit", *_CAMERA_OPTIONS),
    "submission": ("frame", "view", "recording"),
}


@dataclass(frozen=True)
class ExportOptions:
    """The command's options, as docs/export.md describes them. One that the format cannot use is refused."""

    source: str
    format: str
    output: Path
    frame: str | None = None
    view: Sequence[str] = ()
    every: int = 1
    images: bool | None = None
    recording: Path | None = None
    camera: str | None = None
    use: Sequence[str] = ()
    depth: str | None = None
    depth_unit: str | None = None
    undistort: bool = False

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            fix = f"Choose among {', '.join(FORMATS)}."
            raise InputError.at("--format", f"{self.format!r} is not known", fix)
        if self.every < 1:
            raise InputError.at("--every", f"{self.every} is no step", "Give 1 or more.")
        for option in fields(self):
            is_given = option.default is not MISSING and getattr(self, option.name) != option.default
            if is_given and option.name not in FORMATS[self.format]:
                formats = ", ".join(name for name, taken in FORMATS.items() if option.name in taken)
                flag = f"--{option.name.replace('_', '-')}"
                raise InputError.at(
                    flag, f"{self.format} has no use for it", f"Leave it out; it is for {formats}."
                )


@dataclass(frozen=True)
class ExportSettings:
    """The thresholds of an export."""

    # A view whose lenses lie further from its centre has no single pose, and gets a warning.
    max_lens_offset_m: float = 1e-3
    # An undistorted view is narrowed by this factor until it has no black border, down to `min_fov_rad`.
    fov_step: float = 0.99
    min_fov_rad: float = math.radians(5)
    # In a submission, a pose belongs to the video frame that lies within this share of a frame period.
    max_offset_periods: float = 0.25
    # If no larger share of the poses falls on a frame, they are taken to be on another clock.
    min_matched_share: float = 0.6
    jpeg_quality: int = 95


SETTINGS = ExportSettings()
