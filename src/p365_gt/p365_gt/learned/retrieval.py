"""One descriptor for a whole image, to find the places that a walk visits twice."""

from collections.abc import Callable, Sequence
from typing import Any

import cv2
import numpy as np

from p365_core.arrays import Floats, Image
from p365_gt.learned.sources import Source, device, find

SHORT_NAMES = {
    "megaloc": "gberton/MegaLoc",
    "dinov2": "facebook/dinov2-small",
    "dinov2-base": "facebook/dinov2-base",
}

_BATCH = 12  # one frame's views
_MEAN, _SPREAD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)  # ImageNet's
_MEGALOC_SIDE = 322


def load_retrieval(name: str) -> Callable[[Sequence[Image]], Floats]:
    """A function from RGB images of any size to unit descriptors (n, d)."""
    source = find(name, SHORT_NAMES)
    from p365_gt.learned import megaloc

    network = _megaloc(source) if megaloc.recognises(source) else _backbone(source)
    with source.loading():
        width = network([np.zeros((32, 32, 3), np.uint8)]).shape[1]

    def describe(images: Sequence[Image]) -> Floats:
        found = np.empty((len(images), width), np.float32)
        for start in range(0, len(images), _BATCH):
            found[start : start + _BATCH] = network(images[start : start + _BATCH]).cpu().numpy()
        return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True).clip(1e-12))

    return describe


def _megaloc(source: Source) -> Callable[[Sequence[Image]], Any]:
    from p365_gt.learned.megaloc import MegaLoc

    with source.loading():
        model = MegaLoc(source)
    return lambda images: model(_batch(images, _MEGALOC_SIDE, _MEAN, _SPREAD))


def _backbone(source: Source) -> Callable[[Sequence[Image]], Any]:
    """The pooled output, which is the class token of a DINOv2."""
    model, processor = source.model("AutoModel"), source.processor()
    side = (getattr(processor, "crop_size", None) or processor.size).get("height") or 224
    mean, spread = np.asarray(processor.image_mean, np.float32), np.asarray(processor.image_std, np.float32)
    return lambda images: model(pixel_values=_batch(images, side, mean, spread)).pooler_output.flatten(1)


def _batch(images: Sequence[Image], side: int, mean: Floats, spread: Floats) -> Any:
    """Squeezed to a square, because a processor's central crop would hide part of the place."""
    import torch

    squares = np.stack([cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA) for image in images])
    return torch.from_numpy((squares / np.float32(255) - mean) / spread).permute(0, 3, 1, 2).to(device())
