"""The camera and the scene, as far as flow depends on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from p365_core.geometry.arrays import Floats

if TYPE_CHECKING:
    from p365_core.sensors.lens import Lens
    from p365_eval.flow import FlowModel


@dataclass(frozen=True, eq=False)
class View:
    """A lens of known size, valid depths in metres, and the one file that they came from, if so."""

    lens: Lens
    depths: Floats
    depth_file: Path | None = None

    @cached_property
    def model(self) -> FlowModel:
        from p365_eval.flow import FlowModel

        return FlowModel.of_camera(self.lens, self.depths)
