"""Pretrained models by name, for the `learned` extra. Importing this package needs none of it."""

from p365_gt.sfm.learned.models import (
    Features,
    Matcher,
    load_features,
    load_person_masker,
    load_retrieval,
    load_wall_segmenter,
)

__all__ = [
    "Features",
    "Matcher",
    "load_features",
    "load_person_masker",
    "load_retrieval",
    "load_wall_segmenter",
]
