"""Telling a bag, a folder, a mocap export and a plain text file apart."""

import os
from dataclasses import replace
from pathlib import Path

from p365_core.bags.files import is_bag, split_choice
from p365_core.formats.text import AnyPath, unreadable
from p365_core.formats.trajectories.exports import recognise_export
from p365_core.formats.trajectories.folders import read_folder
from p365_core.formats.trajectories.text_file import read_text_file
from p365_core.formats.trajectories.track import Track
from p365_core.runtime.errors import InputError


def read_trajectory(source: AnyPath) -> Track:
    """Read a file, a folder, `BAG`, `BAG:TOPIC`, `BAG:PARENT->CHILD` or a mocap `EXPORT:BODY`."""
    try:
        return replace(_read(*split_choice(source)), source=os.fspath(source))
    except OSError as error:
        raise unreadable(source, error) from None


def _read(path: Path, choice: str) -> Track:
    if path.exists() and is_bag(path):
        from p365_core.formats.trajectories.bag import read_bag

        return read_bag(path, choice)
    if recognise_export(path):
        from p365_core.formats.mocap import read_export

        return read_export(path).track(choice)
    if choice:
        cause = f"this is no ROS bag or mocap export, so it has no {choice}"
        raise InputError.at(path, cause, f"Leave out :{choice}.")
    return read_folder(path) if path.is_dir() else read_text_file(path)
