"""What the pydantic models of the project's own files share."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, found {str(value).lower()}")
    return value


def _unit_length(quaternion: tuple[float, ...]) -> tuple[float, ...]:
    if abs(math.hypot(*quaternion) - 1) > 0.01:
        raise ValueError(
            f"the quaternion has length {math.hypot(*quaternion):.4g}", "Give a unit one, x y z w."
        )
    return quaternion


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


ANY_CASE = BeforeValidator(_keyword)
FormatOne = Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)]
Integer = Annotated[int, BeforeValidator(_no_boolean)]
Number = Annotated[float, BeforeValidator(_no_boolean)]


class Strict(BaseModel):
    """Refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class Pose(Strict):
    position: tuple[Number, Number, Number]
    orientation: Annotated[tuple[Number, Number, Number, Number], AfterValidator(_unit_length)]
