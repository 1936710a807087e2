"""The stamps of anything that has some."""

from pathlib import Path

import numpy as np

from p365_capture.recordings.recording import open_stream
from p365_core.bags.files import is_bag, split_choice
from p365_core.bags.reader import Bag, header_stamp
from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.stamp_list import read_stamp_list
from p365_core.geometry.arrays import Ints
from p365_core.runtime.errors import InputError


def read_any_stamps(source: AnyPath) -> Ints:
    """Sorted nanoseconds of a text file's first column, a recording, `BAG:TOPIC` or a result folder."""
    path, choice = split_choice(source)
    if path.suffix.lower() in (".txt", ".csv", ".tsv", ".tum"):
        return read_stamp_list(path)
    if (path / "trajectory.txt").is_file():
        return read_trajectory(path).trajectory.stamps
    if choice and is_bag(path):
        return _topic_stamps(path, choice)
    stream = open_stream(path, choice)
    if not stream.timed:
        raise InputError.at(path, "the images' names are no times", "Give a file with their stamps.")
    return np.array([stamp for stamp, _ in stream.read(False)], np.int64)


def _topic_stamps(path: Path, name: str) -> Ints:
    bag = Bag(path)
    first = bag.first([name]) if name in bag.topics else {}
    if not hasattr(first.get(name), "header"):
        fix = f"Its topics are {', '.join(sorted(bag.topics))}."
        raise InputError.at(path, f"there are no stamped messages on {name}", fix)
    return np.unique([header_stamp(message.decode()) for message in bag.messages([name])])
