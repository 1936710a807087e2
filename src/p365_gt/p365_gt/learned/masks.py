"""The pixels that show people or walls, by a segmenter or, as filled boxes, by a detector."""

import re
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from p365_core.arrays import Bools, Image
from p365_gt.learned.sources import Source, device, find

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
