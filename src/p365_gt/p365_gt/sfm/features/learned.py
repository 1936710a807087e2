"""Pretrained models by name: local features, global descriptors, and masks of people and walls.

Only safetensors are loaded, and code that comes with a model never runs. The models need the `learned`
extra; importing this module does not.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.runtime.errors import InputError
from p365_gt.sfm.settings import SETTINGS

FEATURE_NAMES = {"lightglue": "ETH-CVG/lightglue_superpoint"}
RETRIEVAL_NAMES = {
    "megaloc": "gberton/MegaLoc",
    "dinov2": "facebook/dinov2-small",
    "dinov2-base": "facebook/dinov2-base",
}
PERSON_NAMES = {
    "detr": "facebook/detr-resnet-50",
    "mask2former": "facebook/mask2former-swin-tiny-coco-panoptic",
}
WALL_NAMES = {
    "mask2former": "facebook/mask2former-swin-large-ade-semantic",
    "mask2former-tiny": "facebook/mask2former-swin-tiny-ade-semantic",
}

_WEIGHTS = "model.safetensors"
_SUPERPOINT_STRIDE_PX = 8
_MEGALOC_SIDE_PX = 322
_MEGALOC_KEY = "aggregator.agg.dust_bin"  # a weight that only MegaLoc has
_IMAGENET_MEAN, _IMAGENET_STD = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
_BATCH_SIZE = 12  # one frame's views
_PERSON_LABELS = re.compile("person|people|pedestrian|rider|helmet|backpack")
_WALL_LABELS = re.compile("(wall|door|window)(-.*)?|windowpane|column|pillar")


@dataclass(frozen=True)
class ModelFolder:
    """A model on disk. `name` is what the user called it, and `fix` the advice if it is unusable."""

    name: str
    path: Path
    fix: str

    def error(self, cause: str) -> InputError:
        """Return the error that says why this model is unusable."""
        return InputError.at(self.name, cause, self.fix)

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Silence the libraries, and turn whatever they raise for a damaged model into an InputError."""
        from transformers.utils import logging

        verbosity = logging.get_verbosity()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"the model cannot be loaded ({_first_line(error)})") from error
        finally:
            logging.set_verbosity(verbosity)

    def config(self) -> dict[str, Any]:
        """Read config.json, and refuse a model that brings its own code."""
        from transformers import PreTrainedConfig

        if not (self.path / "config.json").is_file():
            raise self.error("the model has no config.json")
        with self.loading():
            config: dict[str, Any] = PreTrainedConfig.get_config_dict(self.path)[0]
        if config.get("auto_map") or config.get("trust_remote_code"):
            raise self.error("the model brings code of its own, which p365 never runs")
        return config

    def network(self, auto_class: str, **options: Any) -> Any:
        """Load the network for inference, through the named `AutoModel...` class of transformers."""
        import torch
        import transformers

        self.config()
        with self.loading():
            network, report = getattr(transformers, auto_class).from_pretrained(
                self.path,
                use_safetensors=True,
                trust_remote_code=False,
                output_loading_info=True,
                dtype=torch.float32,
                **options,
            )
        # The library fills missing weights with random numbers, and only logs it.
        if missing := sorted(report["missing_keys"]):
            cause = f"the model lacks {len(missing)} of the weights for this job, such as {missing[0]}"
            raise self.error(cause)
        return network.to(_device()).eval().requires_grad_(False)

    def processor(self) -> Any:
        """Load the model's image preprocessing."""
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        with self.loading():
            return AutoImageProcessor.from_pretrained(self.path, trust_remote_code=False, backend="pil")


def _find_model(name: str | os.PathLike[str], short_names: Mapping[str, str]) -> ModelFolder:
    """Resolve a short name, else a folder, else a Hugging Face id. Downloads go to the hub's cache."""
    name = os.fspath(name)
    if any(find_spec(package) is None for package in ("torch", "transformers", "PIL")):
        fix = 'Install it with pip install ".[learned]" in the p365 folder, or leave the model out.'
        raise InputError.at(name, "learned models need the learned extra, which is not installed", fix)
    fix = f"Give {', '.join(short_names)}, or the Hugging Face id or the folder of such a model."
    given = ModelFolder(name, Path(name), fix)
    if name.lower() in short_names:
        return _download(short_names[name.lower()], given)
    if given.path.is_dir():
        if not any(given.path.glob(f"{_WEIGHTS}*")):
            raise given.error(f"this folder has no {_WEIGHTS}, and weights in a pickle are never loaded")
        return given
    if given.path.exists() or name.count("/") != 1 or name.startswith((".", "/", "~")):
        raise given.error("this is no short name, folder or Hugging Face id")
    return _download(name, given)


def _download(repository: str, given: ModelFolder) -> ModelFolder:
    import huggingface_hub as hub

    try:
        path = Path(hub.hf_hub_download(repository, _WEIGHTS)).parent
        for file in ("config.json", "preprocessor_config.json"):
            with suppress(hub.errors.EntryNotFoundError):  # a loader that needs the file reports it
                hub.hf_hub_download(repository, file)
    except Exception as error:
        cause = f"{_WEIGHTS} of {repository} cannot be downloaded ({_first_line(error)})"
        raise InputError.at(given.name, cause, f"Check the connection. {given.fix}") from error
    return ModelFolder(given.name, path, given.fix)


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")[:200]


def _device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


def _tensor(array: Any) -> Any:
    import torch

    return torch.from_numpy(array).to(_device())


class LearnedFeatures(NamedTuple):
    """Keypoints (n, 2), with pixel centres at integers, and their descriptors (n, d)."""

    keypoints: Floats
    descriptors: Floats


class LightGlueMatcher:
    """SuperPoint features, matched by LightGlue."""

    def __init__(self, network: Any) -> None:
        self._network = network

    def extract(self, rgb: Image, mask: Bools | Image | None = None) -> LearnedFeatures:
        """Return the strongest features where `mask` is not zero, which is OpenCV's convention."""
        grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) / np.float32(255)
        height, width = (side - side % _SUPERPOINT_STRIDE_PX for side in grey.shape)
        outputs = self._network.keypoint_detector(_tensor(grey[:height, :width]).expand(1, 3, height, width))
        fractions, scores, descriptors = (
            outputs[key][0].cpu().numpy() for key in ("keypoints", "scores", "descriptors")
        )
        keypoints = np.rint(fractions * (width, height)).astype(int)
        order = np.argsort(-scores, kind="stable")
        if mask is not None:
            order = order[mask[keypoints[order, 1], keypoints[order, 0]] != 0]
        order = order[: SETTINGS.max_learned_keypoints]
        return LearnedFeatures(keypoints[order].astype(np.float32), descriptors[order])

    def match(self, first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Ints:
        """Return matches (m, 2) between the rows of two results of `extract`."""
        counts = len(first[0]), len(second[0])
        if not min(counts):
            return np.empty((0, 2), np.int64)
        keypoints, descriptors = (
            _tensor(_padded_pair(*arrays)) for arrays in zip(first, second, strict=True)
        )
        valid = _tensor(np.arange(max(counts)) < np.array(counts)[:, None])[None].int()
        # The network only scales positions by the image's size, for which the keypoints' extent can stand.
        width, height = (int(side) + 1 for side in keypoints.amax((0, 1, 2)))
        # The public call takes images, and would detect the keypoints again for every pair.
        outputs = self._network._match_image_pair(keypoints, descriptors, height, width, mask=valid)
        partners = outputs[0].reshape(2, -1)[0, : counts[0]].cpu().numpy().astype(np.int64)
        matched = np.flatnonzero((partners >= 0) & (partners < counts[1]))
        return np.stack([matched, partners[matched]], 1)


def load_features(name: str) -> LightGlueMatcher:
    """Load a local feature detector with its matcher."""
    folder = _find_model(name, FEATURE_NAMES)
    if (kind := folder.config().get("model_type")) != "lightglue":
        raise folder.error(f"this is a {kind} model, and keypoints need a LightGlue")
    return LightGlueMatcher(folder.network("AutoModelForKeypointMatching"))


def _padded_pair(first: Floats, second: Floats) -> Floats:
    """Stack two arrays (n, d) as a batch of one pair (1, 2, n, d), padding the shorter with zeros."""
    both = np.zeros((1, 2, max(len(first), len(second)), first.shape[1]), np.float32)
    both[0, 0, : len(first)], both[0, 1, : len(second)] = first, second
    return both


def load_retrieval(name: str) -> Callable[[Sequence[Image]], Floats]:
    """Load a function from RGB images of any size to unit global descriptors (n, d)."""
    folder = _find_model(name, RETRIEVAL_NAMES)
    network = _megaloc(folder) or _pooled_backbone(folder)
    with folder.loading():
        size = network([np.zeros((32, 32, 3), np.uint8)]).shape[1]

    def describe(images: Sequence[Image]) -> Floats:
        descriptors = np.empty((len(images), size), np.float32)
        for start in range(0, len(images), _BATCH_SIZE):
            batch = slice(start, start + _BATCH_SIZE)
            descriptors[batch] = network(images[batch]).cpu().numpy()
        return np.asarray(descriptors / np.linalg.norm(descriptors, axis=1, keepdims=True).clip(1e-12))

    return describe


def _megaloc(folder: ModelFolder) -> Callable[[Sequence[Image]], Any] | None:
    """Load MegaLoc, or return None if the weights are another model's."""
    from safetensors import safe_open
    from safetensors.torch import load_file

    from p365_gt.sfm.features.megaloc import MegaLoc

    if not (weights := folder.path / _WEIGHTS).is_file():
        return None
    with folder.loading(), safe_open(weights, "pt") as file:
        if _MEGALOC_KEY not in set(file.keys()):
            return None
        network = MegaLoc(load_file(weights, _device()))
    return lambda images: network(_square_batch(images, _MEGALOC_SIDE_PX, _IMAGENET_MEAN, _IMAGENET_STD))


def _pooled_backbone(folder: ModelFolder) -> Callable[[Sequence[Image]], Any]:
    """Load an image backbone for its pooled output, which in a DINOv2 is the class token."""
    network, processor = folder.network("AutoModel"), folder.processor()
    side = (getattr(processor, "crop_size", None) or processor.size).get("height") or 224
    mean, std = np.asarray(processor.image_mean, np.float32), np.asarray(processor.image_std, np.float32)
    return lambda images: network(pixel_values=_square_batch(images, side, mean, std)).pooler_output.flatten(
        1
    )


def _square_batch(images: Sequence[Image], side: int, mean: Floats, std: Floats) -> Any:
    """Squeeze images to normalised squares (n, 3, side, side). A crop would hide part of the place."""
    squares = np.stack([cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA) for image in images])
    return _tensor((squares / np.float32(255) - mean) / std).permute(0, 3, 1, 2)


def load_person_masker(name: str) -> Callable[[Image], Bools]:
    """Load a function from an RGB image to a mask that is true on people. The mask has no margin."""
    folder = _find_model(name, PERSON_NAMES)
    if any(kind.endswith("ForObjectDetection") for kind in folder.config().get("architectures") or ()):
        return _person_detector(folder)
    return _segmenter(folder, _PERSON_LABELS, "people")


def load_wall_segmenter(name: str) -> Callable[[Image], Bools]:
    """Load a function from an RGB image to a mask that is true on walls, doors, windows and columns."""
    return _segmenter(_find_model(name, WALL_NAMES), _WALL_LABELS, "walls")


def _person_detector(folder: ModelFolder) -> Callable[[Image], Bools]:
    """Load an object detector, whose boxes round people are filled."""
    classes = _class_ids(folder, _PERSON_LABELS, "people")
    network = folder.network("AutoModelForObjectDetection", **_options_without_timm(folder.config()))
    processor = folder.processor()

    def detect(rgb: Image) -> Bools:
        outputs, mask = _infer(network, processor, rgb), np.zeros(rgb.shape[:2], bool)
        (found,) = processor.post_process_object_detection(
            outputs, SETTINGS.min_person_score, target_sizes=[mask.shape]
        )
        boxes = found["boxes"].cpu().numpy()[np.isin(found["labels"].cpu().numpy(), classes)]
        for left, top, right, bottom in boxes.clip(0).astype(int):
            mask[top : bottom + 1, left : right + 1] = True
        return mask

    return detect


def _segmenter(folder: ModelFolder, wanted: re.Pattern[str], description: str) -> Callable[[Image], Bools]:
    """Load a semantic or panoptic segmenter, which masks the classes with the `wanted` labels."""
    classes = _class_ids(folder, wanted, description)
    by_queries = folder.config().get("model_type") in ("mask2former", "maskformer")
    network = folder.network(f"AutoModelFor{'Universal' if by_queries else 'Semantic'}Segmentation")
    processor = folder.processor()

    def segment(rgb: Image) -> Bools:
        # Scores of 150 classes at a large image's size would take gigabytes, so only the mask is enlarged.
        (labels,) = processor.post_process_semantic_segmentation(_infer(network, processor, rgb))
        small = np.isin(labels.cpu().numpy(), classes).astype(np.uint8) * 255
        return np.asarray(cv2.resize(small, (rgb.shape[1], rgb.shape[0])) > 127)

    return segment


def _infer(network: Any, processor: Any, rgb: Image) -> Any:
    image = np.ascontiguousarray(rgb)
    inputs = processor(images=image, return_tensors="pt", input_data_format="channels_last")
    return network(pixel_values=inputs["pixel_values"].to(_device()))


def _class_ids(folder: ModelFolder, wanted: re.Pattern[str], description: str) -> list[int]:
    """Return the classes whose label matches. Of synonyms, as in "column, pillar", the first counts."""
    labels = folder.config().get("id2label") or {}
    names = {int(number): re.split("[,;]", label)[0].strip().lower() for number, label in labels.items()}
    if not (classes := [number for number, name in names.items() if wanted.fullmatch(name)]):
        raise folder.error(f"none of the model's {len(labels)} classes is {description}")
    return classes


def _options_without_timm(config: dict[str, Any]) -> dict[str, Any]:
    """Return the options that load a DETR with timm's ResNet-50 as its backbone. Other models need none.

    The weights are renamed for the ResNet of transformers, so that neither timm nor torchvision is needed.
    """
    from transformers import DetrConfig, ResNetConfig

    from_timm = config.get("use_timm_backbone", True) and config.get("backbone") == "resnet50"
    if config.get("model_type") != "detr" or not from_timm or config.get("dilation"):
        return {}
    names = {
        r"model\.conv1\.": "model.embedder.embedder.convolution.",
        r"model\.bn1\.": "model.embedder.embedder.normalization.",
    }
    parts = {f"conv{layer + 1}": f"layer.{layer}.convolution" for layer in range(3)}
    parts |= {f"bn{layer + 1}": f"layer.{layer}.normalization" for layer in range(3)}
    parts |= {"downsample.0": "shortcut.convolution", "downsample.1": "shortcut.normalization"}
    for stage in range(4):
        for old, new in parts.items():
            names[rf"layer{stage + 1}\.(\d+)\.{old}\."] = rf"encoder.stages.{stage}.layers.\1.{new}."
    rest = {key: value for key, value in config.items() if "backbone" not in key}
    backbone = ResNetConfig(out_features=["stage4"])
    return {"config": DetrConfig(backbone_config=backbone, **rest), "key_mapping": names}
