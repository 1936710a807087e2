"""A Princeton365 sequence folder: what it holds besides the ground truth."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.text import AnyPath, natural_key, unreadable
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens

_log = logging.getLogger(__name__)

_TRUTH, _MATRIX = ".gt_trajectory.txt", ".user_camera_mtx.npy"
_FETCH = "Download the whole sequence again."


@dataclass(frozen=True, eq=False)
class Sequence:
    """`lens` is the user's camera, with a size where the video is present, as is `fps`.

    The user's camera has the poses `ground_truth @ relative_transform`.
    """

    lens: Lens
    relative_transform: Floats
    depth_files: list[Path]
    fps: float | None


def read_sequence(folder: AnyPath) -> Sequence | None:
    """None for anything but a folder with one sequence's ground truth."""
    folder = Path(folder)
    try:
        found = [file for file in folder.glob(f"*{_TRUTH}") if file.name[0] != "."] if folder.is_dir() else []
        return _read(folder, found[0].name.removesuffix(_TRUTH)) if len(found) == 1 else None
    except OSError as error:
        raise unreadable(folder, error) from None


def _read(folder: Path, name: str) -> Sequence:
    from p365_core.formats.calibration import load_rig

    matrix, relative = folder / f"{name}{_MATRIX}", folder / f"{name}.relative_transform.npy"
    for file in (matrix, relative):
        if not file.is_file():
            raise InputError.at(folder, f"this Princeton365 sequence lacks {file.name}", _FETCH)
    lens = load_rig(matrix).cameras[0].lens
    size, fps = _video_mode(folder / f"{name}.mp4")
    depths = [f for f in folder.iterdir() if f.name.startswith(f"{name}.depth_frame_") and f.suffix == ".h5"]
    depths.sort(key=lambda file: natural_key(file.name))
    return Sequence(lens.resized(size) if size else lens, _transform(relative), depths, fps)


def _transform(path: Path) -> Floats:
    try:
        # Mapped, so that a header which claims a huge shape allocates nothing.
        stored = np.lib.format.open_memmap(path, "r")
    except Exception:  # NumPy's header parser raises errors of many kinds
        stored = None
    if stored is None or stored.shape != (4, 4) or stored.dtype.kind not in "fiu":
        raise InputError.at(path, "this is not a NumPy array of 4x4 numbers", _FETCH)
    pose = np.array(stored, float)
    rotation = pose[:3, :3]
    rigid = np.isfinite(pose).all() and np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)
    if not rigid or np.linalg.det(rotation) < 0 or not np.allclose(pose[3], [0, 0, 0, 1]):
        raise InputError.at(path, "this matrix is not a rigid transform", _FETCH)
    return pose


def _video_mode(path: Path) -> tuple[tuple[int, int] | None, float | None]:
    """The size of the frames as a player shows them, and their rate."""
    if not path.is_file():
        return None, None
    import av

    try:
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{path}", container_options=options, metadata_errors="replace") as container:
            track = container.streams.video[0]
            frame = next(container.decode(track))
            size = (
                (frame.height, frame.width) if round(frame.rotation / 90) % 2 else (frame.width, frame.height)
            )
            return size, float(track.average_rate) if track.average_rate else None
    except (av.FFmpegError, IndexError, StopIteration):
        _log.warning(f"{path} cannot be read as a video, so the image size and frame rate are unknown.")
        return None, None
