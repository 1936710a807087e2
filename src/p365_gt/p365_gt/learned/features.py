"""Learned keypoints and their matches: SuperPoint with LightGlue."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from p365_core.arrays import Bools, Floats, Image, Ints
from p365_gt.learned.sources import device, find

SHORT_NAMES = {"lightglue": "ETH-CVG/lightglue_superpoint"}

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
    source = find(name, SHORT_NAMES)
    if (kind := source.settings().get("model_type")) != "lightglue":
        raise source.error(f"this is a {kind} model, and keypoints need a LightGlue")
    return Matcher(source.model("AutoModelForKeypointMatching"))


def _padded(first: Floats, second: Floats) -> Floats:
    both = np.zeros((1, 2, max(len(first), len(second)), first.shape[1]), np.float32)
    both[0, 0, : len(first)], both[0, 1, : len(second)] = first, second
    return both
