"""The choices of `p365 reconstruct`. Importing this is cheap."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_gt.results.settings import DEFAULT_MAX_SIGMA, check_max_sigma

USUAL_VIEW_SIZE = 512
_VIEW_SIZES = 128, 4096


class Mapper(str, Enum):
    GLOBAL = "global"
    INCREMENTAL = "incremental"


@dataclass(frozen=True)
class Settings:
    """A field for each option."""

    use: Sequence[str] = ()
    boards: AnyPath | None = None
    imu: AnyPath | None = None
    imu_calibration: AnyPath | None = None
    imu_offset: float | None = None
    odometry: AnyPath | None = None
    mapper: Mapper | None = None
    masks: Sequence[AnyPath] = ()
    view_size: int | None = None
    feature_model: str | None = None
    retrieval_model: str | None = None
    person_model: str | None = None
    max_sigma: float = DEFAULT_MAX_SIGMA
    work: AnyPath | None = None

    def __post_init__(self) -> None:
        check_max_sigma(self.max_sigma)
        if self.view_size is not None and not _VIEW_SIZES[0] <= self.view_size <= _VIEW_SIZES[1]:
            fix = "Choose from {} to {} pixels.".format(*_VIEW_SIZES)
            raise InputError.at("--view-size", f"{self.view_size} is out of range", fix)
        if self.mapper is not None and self.odometry is not None:
            raise InputError.at("--mapper", "--odometry takes the mapper's place", "Give one of the two.")
