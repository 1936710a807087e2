"""IMU samples from wherever a user has them: a text file, a bag or an Insta360 recording."""

from __future__ import annotations

from array import array
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_capture.insv.telemetry import read_insv_imu
from p365_capture.insv.trailer import is_insv
from p365_capture.recordings.timestamps import assess_timing, number_runs
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.imu import checked_samples, read_imu_text
from p365_core.formats.text.files import AnyPath, reading
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import ImuSamples

if TYPE_CHECKING:
    from p365_core.formats.bags.reader import Bag

IMU_TYPE = "sensor_msgs/msg/Imu"
_IN_FOLDER = ("imu.csv", "imu0.csv", "imu0/data.csv", "mav0/imu0/data.csv", "imu.txt")
_VIDEOS = (".mp4", ".mov", ".mkv", ".avi", ".webm")
_KINDS = "Give the IMU's text file, a ROS bag or an .insv file."


def read_imu(path: AnyPath, topic: str = "", need_force: bool = True, run: int | None = None) -> ImuSamples:
    """Read IMU samples from a text file, a data set's folder, an .insv or `BAG[:TOPIC]`.

    `topic` is the one that a calibration names; it is used only to choose among a bag's several IMUs. Without
    `need_force`, the accelerometer may be absent or in any unit. Where a bag's clock jumps back, `run`
    chooses among the runs, counted from 1.
    """
    with reading(path):
        file, choice = split_choice(path)
        if file.exists() and is_bag(file):
            return _read_bag(file, choice, topic, need_force, run)
        inside = imu_in_folder(file)
    if choice:
        raise InputError.at(file, f"this is no ROS bag, so it has no {choice}", f"Leave out :{choice}.")
    if is_insv(file):
        return read_insv_imu(file)
    if (file.is_dir() and not inside) or (file.suffix.lower() in _VIDEOS and file.exists()):
        raise InputError.at(file, "this recording holds no IMU samples", _KINDS)
    return read_imu_text(inside or file, need_force)


def imu_in_folder(folder: Path) -> Path | None:
    """The IMU's file in a data set's folder, such as EuRoC's."""
    return next((folder / name for name in _IN_FOLDER if (folder / name).is_file()), None)


def imu_topics(bag: Bag) -> list[str]:
    """The bag's topics that hold IMU messages, in order of name."""
    return sorted(topic.name for topic in bag.topics.values() if topic.type == IMU_TYPE and topic.count)


def _read_bag(path: Path, choice: str, preferred: str, need_force: bool, run: int | None) -> ImuSamples:
    from p365_core.formats.bags.reader import Bag, header_stamp

    bag = Bag(path)
    topic = _chosen_topic(path, imu_topics(bag), choice, preferred)
    stamps, values = array("q"), array("d")
    for message in bag.messages([topic]):
        content = message.decode()
        rate, force = content.angular_velocity, content.linear_acceleration
        stamps.append(header_stamp(content))
        values.extend((rate.x, rate.y, rate.z, force.x, force.y, force.z))
    times, table = np.array(stamps), np.reshape(values, (-1, 6))
    if run is not None and assess_timing(times).jumps:
        numbers, _, rows = np.array(list(number_runs(zip(stamps, count())))).T
        if (runs := numbers.max()) > 1:  # it may have jumped less often than the camera's
            run = min(run, runs)
            warn("imu_clock_jumped", f"{path}:{topic}: its clock makes {runs} runs, and run {run} is used.")
            times, table = times[rows[numbers == run]], table[rows[numbers == run]]
    return checked_samples(times, table[:, :3], table[:, 3:], f"{path}:{topic}", need_force)


def _chosen_topic(path: Path, offered: list[str], choice: str, preferred: str) -> str:
    """The topic that the user chose, or else the calibration's, or else the only one."""
    if not offered:
        raise InputError.at(path, "this bag has no sensor_msgs/Imu messages", _KINDS)
    named = [name for name in offered if name.lstrip("/") == (choice or preferred).lstrip("/")]
    if named or (len(offered) == 1 and not choice):
        return (named or offered)[0]
    cause = f"this bag has no IMU topic {choice}" if choice else "this bag has several IMU topics"
    raise InputError.at(path, cause, f"Name one of {', '.join(offered)}, as in {path}:{offered[0]}.")
