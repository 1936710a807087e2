"""What the benchmarks of the nodes share."""

import json
import os
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness.measuring import ROOT, Skipped

LOOPBACK_PROFILE = ROOT / "build" / "fastdds-loopback.xml"


def require_ros() -> None:
    if not find_spec("rclpy"):
        raise Skipped("the ROS 2 workspace is not entered")


def ros_environment() -> dict[str, str]:
    """Our environment, with a ROS domain for this benchmark that stays on this machine."""
    return os.environ | {
        "FASTRTPS_DEFAULT_PROFILES_FILE": str(LOOPBACK_PROFILE),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": str(1 + os.getpid() % 101),
    }


def printed_figures(stdout: bytes) -> dict[str, float]:
    """The JSON objects that a process printed, merged. Fast DDS writes its warnings to the same stream."""
    lines = [line for line in stdout.splitlines() if line.startswith(b"{")]
    return {name: value for line in lines for name, value in json.loads(line).items()}


def cpu_seconds(pid: int) -> float:
    """The user and system time that a running process has used."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
