"""What a user asks of a run: one object for the command, the function, a batch and the node."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from p365_core.formats.text.files import AnyPath
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA


@dataclass(frozen=True, eq=False)
class GroundTruthOptions:
    """The arguments of `ground_truth`, which docs/python-api.md describes. `Job.prepare` checks them."""

    recording: AnyPath
    boards: AnyPath
    camera: Rig | AnyPath | None = None
    output: AnyPath | None = None
    use: Sequence[str] = ()
    closeup: AnyPath | None = None
    closeup_camera: Rig | AnyPath | None = None
    saved_map: BoardMap | AnyPath | None = None
    distances: AnyPath | None = None
    survey: AnyPath | None = None
    coplanar: Sequence[Sequence[int]] = ()
    refine_intrinsics: bool = False
    readout: float | None = None
    imu: AnyPath | None = None
    imu_calibration: AnyPath | None = None
    imu_offset: float | None = None
    max_gap: float | None = None
    max_sigma: float = DEFAULT_MAX_SIGMA
    sensors: Sequence[str] = ()
    stamps: Trajectory | AnyPath | None = None
    stamps_offset: float = 0.0
    hold: Sequence[str] = ()
    run: int | None = None

    @property
    def files(self) -> dict[str, object]:
        """The options that may name input files."""
        no_inputs = "output", "use", "sensors", "hold"
        return {name: value for name, value in vars(self).items() if name not in no_inputs}

    @property
    def inputs(self) -> list[object]:
        """The values of `files`, which the result must leave alone."""
        return list(self.files.values())


def parse_board_numbers(text: str, count: int, option: str) -> list[int]:
    """Parse the word all, or numbers and ranges like 0-9,12, among `count` boards."""
    if text.strip().lower() == "all":
        return list(range(count))
    numbers: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        if not ends or not int(ends[1]) <= int(ends[2] or ends[1]) < count:
            cause = f"{part.strip()!r} is not a board or a range of boards from 0 to {count - 1}"
            raise InputError.at(f"{option} {text}", cause, "Write all, or numbers like 0-9,12.")
        numbers.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return sorted(numbers)


def plain_settings(options: dict[str, Any]) -> dict[str, Any]:
    """A run's options as JSON values, for the `settings` of its summary. The output folder is left out."""
    return {name: _plain(value) for name, value in options.items() if name != "output"}


def _plain(value: Any) -> Any:
    if isinstance(value, Rig):
        return value.names
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | None) else str(value)
