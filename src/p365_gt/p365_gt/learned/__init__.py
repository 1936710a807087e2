"""Pretrained models by name, for the `learned` extra. Importing this package needs none of it."""

from p365_gt.learned.features import Features, Matcher, load_features
from p365_gt.learned.masks import load_person_masker, load_wall_segmenter
from p365_gt.learned.retrieval import load_retrieval

__all__ = [
    "Features",
    "Matcher",
    "load_features",
    "load_person_masker",
    "load_retrieval",
    "load_wall_segmenter",
]
