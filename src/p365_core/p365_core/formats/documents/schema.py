"""Types that the schemas of p365's own files share. They are kept apart as pydantic is slow to import."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

from p365_core.formats.documents.io import MAX_LENGTH_ERROR
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    return value


def _check_unit_length(quaternion: tuple[float, ...]) -> tuple[float, ...]:
    length = math.hypot(*quaternion)
    if abs(length - 1) > MAX_LENGTH_ERROR:
        raise ValueError(f"the quaternion has length {length:.4g}", "Give a unit one, x y z w.")
    return quaternion


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


ANY_CASE = BeforeValidator(_keyword)
FormatOne = Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)]
Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
Number = Annotated[float, BeforeValidator(_refuse_boolean)]


class Strict(BaseModel):
    """A model that refuses unknown keys, and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class Pose(Strict):
    """A position in metres, and a unit quaternion x y z w."""

    position: tuple[Number, Number, Number]
    orientation: Annotated[tuple[Number, Number, Number, Number], AfterValidator(_check_unit_length)]

    @property
    def matrix(self) -> Floats:
        """The transform (4, 4)."""
        return poses.from_values([*self.position, *self.orientation])
