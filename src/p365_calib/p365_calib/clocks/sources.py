"""Telling what a path holds: IMU samples, poses or images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from p365_capture.insv.trailer import is_insv
from p365_capture.recordings.imu import IMU_TYPE, imu_in_folder
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.imu import holds_imu
from p365_core.formats.text.files import AnyPath, open_binary, open_text, unreadable
from p365_core.formats.text.header import Column, has_header
from p365_core.formats.trajectories import read_trajectory
from p365_core.runtime.errors import InputError

Kind = Literal["imu", "trajectory", "video"]

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_DETECTIONS = [Column(name) for name in ("u0", "v0", "u3", "v3")]
_TABLES = (".csv", ".tsv", ".txt", ".tum", ".xlsx", ".npy", ".npz", ".pkl")


@dataclass(frozen=True)
class Source:
    """`choice` is the topic, track or camera after a colon. `kinds` are what it holds, the best first."""

    path: Path
    choice: str
    kinds: tuple[Kind, ...]

    @property
    def kind(self) -> Kind:
        return self.kinds[0]

    def as_video(self) -> "Source":
        return replace(self, kinds=("video",)) if "video" in self.kinds else self

    def __str__(self) -> str:
        return f"{self.path}:{self.choice}" if self.choice else str(self.path)


def identify(given: AnyPath) -> Source:
    try:
        path, choice = split_choice(given)
        return Source(path, choice, _kinds(path, choice))
    except OSError as error:
        raise unreadable(given, error) from None


def identify_both(a: AnyPath, b: AnyPath, filmed: bool = False) -> tuple[Source, Source]:
    """A recording with an IMU stands for that IMU, unless it is named twice or is `filmed` by a camera."""
    first, second = identify(a), identify(b)
    if "video" not in (first.kind, second.kind):
        twice = first.path.samefile(second.path)
        if "video" in first.kinds and (twice or (filmed and second.kind == "imu")):
            return first.as_video(), second
        if "video" in second.kinds and (twice or (filmed and first.kind == "imu")):
            return first, second.as_video()
    return first, second


def chosen(sources: tuple[Source, Source], use: Sequence[str]) -> tuple[Source, Source]:
    """With each video's camera named by `use`, in order."""
    if use and len(use) != (videos := sum(source.kind == "video" for source in sources)):
        fix = "Give it once for each video, in order." if videos else "Leave it out."
        raise InputError.at("--use", f"{videos} of the two inputs are videos, and this names {len(use)}", fix)
    names = iter(use)
    a, b = (replace(s, choice=next(names, s.choice)) if s.kind == "video" else s for s in sources)
    return a, b


def _kinds(path: Path, choice: str) -> tuple[Kind, ...]:
    if path.exists() and is_bag(path):
        return _in_bag(path, choice)
    if path.is_dir():
        return ("video",) if choice else _in_folder(path)
    with open_binary(path):
        pass
    if is_insv(path):
        return ("video",) if choice else ("imu", "video")
    if path.suffix.lower() not in _TABLES and not _is_text(path):
        return ("trajectory",) if path.suffix.lower() == ".c3d" else ("video",)
    if path.suffix.lower() in (".csv", ".tsv", ".txt") and has_header(path, _DETECTIONS):
        cause = "detections tell no motion without their boards"
        raise InputError.at(path, cause, "Solve them with p365 gt, and give its folder.")
    return ("imu",) if not choice and holds_imu(path) else ("trajectory",)


def _is_text(path: Path) -> bool:
    try:
        with open_text(path):
            return True
    except InputError:
        return False


def _in_folder(folder: Path) -> tuple[Kind, ...]:
    if imu_in_folder(folder) and not (folder / "trajectory.txt").is_file():
        return ("imu", "video")
    named = ("trajectory.txt", "groundtruth.txt", "*.gt_trajectory.txt")
    return ("trajectory",) if any(any(folder.glob(name)) for name in named) else ("video",)


def _in_bag(path: Path, choice: str) -> tuple[Kind, ...]:
    from p365_core.formats.bags.reader import Bag

    topics = [topic for topic in Bag(path).topics.values() if topic.count]
    types = {topic.type for topic in topics if not choice or topic.name.lstrip("/") == choice.lstrip("/")}
    filmed: tuple[Kind, ...] = ("video",) if types & set(_IMAGE_TYPES) else ()
    if IMU_TYPE in types:
        return ("imu", *filmed)
    return ("trajectory",) if not filmed or (not choice and _has_poses(path)) else filmed


def _has_poses(path: Path) -> bool:
    try:
        return len(read_trajectory(path).trajectory) > 1
    except InputError:
        return False
