"""Learned keypoints and their matches: SuperPoint with LightGlue.

MERGED: One descriptor for a whole image, to find the places that a walk visits twice.

MERGED: The pixels that show people or walls, by a segmenter or, as filled boxes, by a detector.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_gt.sfm.learned.sources import Source, device, find

FEATURE_NAMES = {"lightglue": "ETH-CVG/lightglue_superpoint"}

MAX_KEYPOINTS = 2048
_CELL = 8  # SuperPoint's stride


class Features(NamedTuple):
    """Keypoints (n, 2), with pixel centres at integers, and their descriptors (n, d)."""

    keypoints: Floats
    descriptors: Floats


class Matcher:
    def __init__(self, model: Any) -> None:
        self._model = model

    def extract(self, rgb: Image, mask: Bools | Image | None = None) -> Features:
        """The strongest keypoints where `mask` is not zero, as in OpenCV and COLMAP."""
        import torch

        grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) / np.float32(255)
        height, width = (side // _CELL * _CELL for side in grey.shape)
        pixels = torch.from_numpy(grey[:height, :width]).to(device()).expand(1, 3, height, width)
        found = self._model.keypoint_detector(pixels)
        shares, scores, descriptors = (
            found[key][0].cpu().numpy() for key in ("keypoints", "scores", "descriptors")
        )
        keypoints = np.rint(shares * (width, height)).astype(int)
        order = np.argsort(-scores, kind="stable")
        if mask is not None:
            order = order[mask[keypoints[order, 1], keypoints[order, 0]] != 0]
        order = order[:MAX_KEYPOINTS]
        return Features(keypoints[order].astype(np.float32), descriptors[order])

    def match(self, a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> Ints:
        """Pairs (m, 2) of an index into `a` and one into `b`, which are results of `extract`."""
        import torch

        counts = len(a[0]), len(b[0])
        if not min(counts):
            return np.empty((0, 2), np.int64)
        keypoints, descriptors = (
            torch.from_numpy(_padded(first, second)).to(device()) for first, second in zip(a, b, strict=True)
        )
        real = torch.from_numpy(np.arange(max(counts)) < np.array(counts)[:, None]).to(device())
        # The model only scales positions by the image's size, for which the keypoints' extent can stand.
        width, height = (int(side) + 1 for side in keypoints.amax((0, 1, 2)))
        # The public call takes images, and would detect the keypoints again for every pair.
        found = self._model._match_image_pair(keypoints, descriptors, height, width, mask=real[None].int())
        partners = found[0].reshape(2, -1)[0, : counts[0]].cpu().numpy().astype(np.int64)
        matched = np.flatnonzero((partners >= 0) & (partners < counts[1]))
        return np.stack([matched, partners[matched]], 1)


def load_features(name: str) -> Matcher:
    source = find(name, FEATURE_NAMES)
    if (kind := source.settings().get("model_type")) != "lightglue":
        raise source.error(f"this is a {kind} model, and keypoints need a LightGlue")
    return Matcher(source.model("AutoModelForKeypointMatching"))


def _padded(first: Floats, second: Floats) -> Floats:
    both = np.zeros((1, 2, max(len(first), len(second)), first.shape[1]), np.float32)
    both[0, 0, : len(first)], both[0, 1, : len(second)] = first, second
    return both


RETRIEVAL_NAMES = {
    "megaloc": "gberton/MegaLoc",
    "dinov2": "facebook/dinov2-small",
    "dinov2-base": "facebook/dinov2-base",
}

_BATCH = 12  # one frame's views
_MEAN, _SPREAD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)  # ImageNet's
_MEGALOC_SIDE = 322


def load_retrieval(name: str) -> Callable[[Sequence[Image]], Floats]:
    """A function from RGB images of any size to unit descriptors (n, d)."""
    source = find(name, RETRIEVAL_NAMES)
    from p365_gt.sfm.learned import megaloc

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
    from p365_gt.sfm.learned.megaloc import MegaLoc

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


PERSON_NAMES = {
    "detr": "facebook/detr-resnet-50",
    "mask2former": "facebook/mask2former-swin-tiny-coco-panoptic",
}
WALL_NAMES = {
    "mask2former": "facebook/mask2former-swin-large-ade-semantic",
    "mask2former-tiny": "facebook/mask2former-swin-tiny-ade-semantic",
}

_PERSON = re.compile("person|people|pedestrian|rider|helmet|backpack")
_WALL = re.compile("(wall|door|window)(-.*)?|windowpane|column|pillar")
_MIN_SCORE = 0.5
_BY_QUERIES = ("mask2former", "maskformer")

# DETR's ResNet-50 is stored under timm's names. Under these, it runs without timm or torchvision.
_STAGES = {f"layer{stage + 1}": f"encoder.stages.{stage}.layers" for stage in range(4)}
_PARTS = {f"conv{layer + 1}": f"layer.{layer}.convolution" for layer in range(3)}
_PARTS |= {f"bn{layer + 1}": f"layer.{layer}.normalization" for layer in range(3)}
_PARTS |= {"downsample.0": "shortcut.convolution", "downsample.1": "shortcut.normalization"}
_STEM = {"conv1": "embedder.embedder.convolution", "bn1": "embedder.embedder.normalization"}


def load_person_masker(name: str) -> Callable[[Image], Bools]:
    """A function from an RGB image to a mask that is true on people. It is not dilated."""
    source = find(name, PERSON_NAMES)
    detects = any(
        kind.endswith("ForObjectDetection") for kind in source.settings().get("architectures") or ()
    )
    return _detector(source) if detects else _segmenter(source, _PERSON, "people")


def load_wall_segmenter(name: str) -> Callable[[Image], Bools]:
    """A function from an RGB image to a mask that is true on walls, doors, windows and columns."""
    return _segmenter(find(name, WALL_NAMES), _WALL, "walls")


def _detector(source: Source) -> Callable[[Image], Bools]:
    classes = _classes(source, _PERSON, "people")
    model, processor = source.model("AutoModelForObjectDetection", **_own_resnet(source)), source.processor()

    def detect(rgb: Image) -> Bools:
        outputs, mask = _run(model, processor, rgb), np.zeros(rgb.shape[:2], bool)
        (found,) = processor.post_process_object_detection(outputs, _MIN_SCORE, target_sizes=[mask.shape])
        boxes = found["boxes"].cpu().numpy()[np.isin(found["labels"].cpu().numpy(), classes)]
        for left, top, right, bottom in boxes.clip(0).astype(int):
            mask[top : bottom + 1, left : right + 1] = True
        return mask

    return detect


def _segmenter(source: Source, wanted: re.Pattern[str], what: str) -> Callable[[Image], Bools]:
    classes = _classes(source, wanted, what)
    by_queries = source.settings().get("model_type") in _BY_QUERIES
    model = source.model(f"AutoModelFor{'Universal' if by_queries else 'Semantic'}Segmentation")
    processor = source.processor()

    def segment(rgb: Image) -> Bools:
        # Scores of 150 classes at a large image's size would take gigabytes, so only the mask is enlarged.
        (labels,) = processor.post_process_semantic_segmentation(_run(model, processor, rgb))
        small = np.isin(labels.cpu().numpy(), classes).astype(np.uint8) * 255
        return np.asarray(cv2.resize(small, (rgb.shape[1], rgb.shape[0])) > 127)

    return segment


def _run(model: Any, processor: Any, rgb: Image) -> Any:
    inputs = processor(
        images=np.ascontiguousarray(rgb), return_tensors="pt", input_data_format="channels_last"
    )
    return model(pixel_values=inputs["pixel_values"].to(device()))


def _classes(source: Source, wanted: re.Pattern[str], what: str) -> list[int]:
    """A label may list synonyms, as in "column, pillar"."""
    labels = source.settings().get("id2label") or {}
    first = {int(number): re.split("[,;]", label)[0].strip().lower() for number, label in labels.items()}
    if not (classes := [number for number, label in first.items() if wanted.fullmatch(label)]):
        raise source.error(f"none of the model's {len(labels)} classes is {what}")
    return classes


def _own_resnet(source: Source) -> dict[str, Any]:
    """The options that load a DETR whose backbone is timm's ResNet-50. Any other model needs none."""
    from transformers import DetrConfig, ResNetConfig

    settings = source.settings()
    from_timm = settings.get("use_timm_backbone", True) and settings.get("backbone") == "resnet50"
    if settings.get("model_type") != "detr" or not from_timm or settings.get("dilation"):
        return {}
    rest = {key: value for key, value in settings.items() if "backbone" not in key}
    names = {rf"model\.{old}\.": f"model.{new}." for old, new in _STEM.items()}
    for stage, layers in _STAGES.items():
        names |= {rf"{stage}\.(\d+)\.{old}\.": rf"{layers}.\1.{new}." for old, new in _PARTS.items()}
    config = DetrConfig(backbone_config=ResNetConfig(out_features=["stage4"]), **rest)
    return {"config": config, "key_mapping": names}
