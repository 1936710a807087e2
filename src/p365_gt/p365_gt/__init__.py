"""Ground truth from printed boards."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_gt.mapping.model.board_map import BoardMap, MappedBoard, load_map
    from p365_gt.pipeline.offline import GroundTruth, ground_truth

__all__ = ["BoardMap", "GroundTruth", "MappedBoard", "ground_truth", "load_map"]
__getattr__ = exports(
    __name__,
    {
        "mapping.model.board_map": ["BoardMap", "MappedBoard", "load_map"],
        "pipeline.offline": ["GroundTruth", "ground_truth"],
    },
)
