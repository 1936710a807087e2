"""Measuring a whole process, and the rows of a benchmark's result."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
P365 = Path(sys.executable).with_name("p365")


class Skipped(Exception):
    """A benchmark cannot run here; the text says why."""


@dataclass(frozen=True)
class Row:
    """One figure, and the bounds that it must keep, if any."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and not self.value <= self.at_most
        return too_high or (self.at_least is not None and not self.value >= self.at_least)


@dataclass(frozen=True)
class Cost:
    """Seconds, and the peak resident memory in gigabytes."""

    cpu: float
    wall: float
    memory: float
    stdout: str


def measure(*command: object, repeats: int = 1, environment: dict[str, str] | None = None) -> Cost:
    """Run a command to its end; of several runs, the one with the least CPU counts."""
    words = [str(word) for word in command]
    return min((_run(words, environment) for _ in range(repeats)), key=lambda cost: cost.cpu)


def _run(command: list[str], environment: dict[str, str] | None) -> Cost:
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=stdout, stderr=stderr, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        stdout.seek(0)
        stderr.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{stderr.read()}")
        return Cost(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss * 1024 / 1e9, stdout.read())


def data_set(name: str) -> Path:
    if not (DATA / name).is_dir():
        raise Skipped(f"../shared/data/{name} is absent")
    return DATA / name
