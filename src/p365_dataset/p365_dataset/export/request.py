"""What `p365 export` is asked for. Importing this is cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from p365_core.runtime.errors import InputError

_CAMERAS = ("recording", "camera", "use", "view", "images")
# The options that each format takes.
FORMATS = {
    "tum": ("frame", "view", "every"),
    "kitti": ("frame", "view", "every"),
    "euroc": ("frame", "every", *_CAMERAS),
    "colmap": ("every", *_CAMERAS),
    "nerfstudio": ("every", *_CAMERAS),
    "princeton365": ("depth", "depth_unit", *_CAMERAS),
    "submission": ("frame", "view", "recording"),
}


@dataclass(frozen=True)
class Request:
    """The command's options. One that the format has no use for is refused, not ignored."""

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

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            fix = f"Choose among {', '.join(FORMATS)}."
            raise InputError.at("--format", f"{self.format!r} is not known", fix)
        if self.every < 1:
            raise InputError.at("--every", f"{self.every} is no step", "Give 1 or more.")
        for option in fields(self)[3:]:
            if getattr(self, option.name) != option.default and option.name not in FORMATS[self.format]:
                takers = ", ".join(name for name, taken in FORMATS.items() if option.name in taken)
                cause = f"{self.format} has no use for it"
                raise InputError.at(
                    f"--{option.name.replace('_', '-')}", cause, f"Leave it out; it is for {takers}."
                )
