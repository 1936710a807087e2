"""Loading the scene's depth from any source: depth images, a bag, stereo images or one distance."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.text.files import AnyPath, unreadable
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_eval.inputs.depth_images import KINDS, DepthParts, depth_files, depth_topic, read_parts, topic_parts
from p365_eval.inputs.depth_sample import SETTINGS, DepthSample, DepthStorage, check_unit, in_metres

if TYPE_CHECKING:
    from p365_core.sensors.rig import Rig

_DISTANCE = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf)\s*(mm|m)?\s*")
_VIDEOS = (".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v")


def load_depth(source: AnyPath | float, unit: str | None = None, rig: Rig | None = None) -> Floats:
    """Valid depths (n,) in metres: all of them up to a few million, and beyond that a uniform sample.

    `source` is a file, `FILE:ARRAY`, a folder, `BAG[:TOPIC]`, `LEFT,RIGHT`, a stereo recording, or one
    distance. `unit` is "m" or "mm". `rig` is needed for stereo, unless a bag carries its calibration.
    """
    check_unit(unit)
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else str(float(source))
    named = isinstance(source, str | os.PathLike) and os.path.lexists(text)
    if not named and (number := _DISTANCE.fullmatch(text.lower())):
        return _distance(float(number[1]), number[2] or unit)
    try:
        return _from_path(text, unit, rig)
    except OSError as error:
        raise unreadable(text, error) from None


def _distance(value: float, unit: str | None) -> Floats:
    if not 0 < value < math.inf:
        raise InputError.at("--depth", f"{value:g} is not a distance", "Give a positive number of metres.")
    return in_metres(np.array([value]), DepthStorage(integers=False), unit, f"--depth {value:g}")


def _from_path(source: str, unit: str | None, rig: Rig | None) -> Floats:
    path, choice = split_choice(source)
    if not path.exists():
        return _stereo(_two_paths(source), rig)
    if is_bag(path):
        from p365_core.formats.bags.reader import Bag

        bag = Bag(path)
        if "," in choice or (topic := depth_topic(bag, choice)) is None:
            return _stereo([path], rig, choice.split(",") if choice else [])
        return _gather(topic_parts(bag, topic), unit, f"{path}:{topic}")
    files = depth_files(path) if path.is_dir() else [path]
    if not files or path.suffix.lower() in _VIDEOS or _is_side_by_side(files[0], rig):
        return _stereo([path], rig)
    return _gather(chain.from_iterable(read_parts(file, choice) for file in files), unit, source)


def _two_paths(source: str) -> list[Path]:
    """Split LEFT,RIGHT at the comma that gives two existing paths, since a name may hold commas too."""
    commas = [index for index, character in enumerate(source) if character == ","]
    missing: list[AnyPath] = [source]
    for pair in ([Path(source[:index]), Path(source[index + 1 :].lstrip())] for index in commas):
        absent = [path for path in pair if not path.exists()]
        if not absent:
            return pair
        missing = [*absent] if len(absent) == 1 else missing
    raise InputError.at(missing[0], "there is no such file or folder", KINDS)


def _is_side_by_side(file: Path, rig: Rig | None) -> bool:
    """An 8-bit picture is no depth image, but with two cameras it may be a stereo pair."""
    if rig is None or len(rig.cameras) < 2 or file.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        return False
    with file.open("rb") as picture:
        start = picture.read(25)
    return not start.startswith(b"\x89PNG") or start[24:] == b"\x08"


def _stereo(paths: list[Path], rig: Rig | None, cameras: Iterable[str] = ()) -> Floats:
    from p365_eval.inputs.stereo import stereo_depths

    return stereo_depths(paths, rig, list(cameras))


def _gather(parts: DepthParts, unit: str | None, source: str) -> Floats:
    """Sample the parts, check that they share one unit, and convert to metres."""
    sample, storages = DepthSample(), set()
    for values, storage in progress(parts, "Reading depth"):
        sample.add(values)
        storages.add(storage)
    if len(storages) > 1:
        cause = "some depths are stored as integers or with a unit, and others differently"
        raise InputError.at(source, cause, "Keep one kind of depth image together.")
    if sample.median_ratio > SETTINGS.max_median_ratio:
        cause = (
            f"the typical depth changes {sample.median_ratio:.0f}-fold, as if the images had different units"
        )
        raise InputError.at(source, cause, "Keep one kind of depth image together.")
    values = sample.values
    if not len(values):
        raise InputError.at(source, "no depth is valid: all are 0, negative, NaN or infinite", KINDS)
    return in_metres(values, storages.pop(), unit, source)
