"""MegaLoc (Berton and Masone, arXiv 2502.17237) computed from its weights, so that no downloaded code runs.

A DINOv2 gives patch tokens. Optimal transport assigns them to learned clusters. Each cluster's sum is
concatenated with the class token, and the whole is projected to the descriptor.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch.nn import functional

_HEAD = "aggregator.agg"
_CHANNELS_PER_HEAD = 64
_SINKHORN_ROUNDS = 3


class MegaLoc:
    """Maps normalised images (n, 3, side, side) to descriptors (n, d). All sizes follow from the weights."""

    def __init__(self, stored: Mapping[str, Any]) -> None:
        # The first release keeps its DINOv2 one level deeper.
        self._weights = {k.replace("backbone.model.", "backbone."): v.float() for k, v in stored.items()}

    def __call__(self, pixels: Any) -> Any:
        tokens, layer = self._embed(pixels), 0
        while f"backbone.blocks.{layer}.norm1.weight" in self._weights:
            tokens, layer = self._block(f"backbone.blocks.{layer}", tokens), layer + 1
        tokens = self._norm("backbone.norm", tokens)
        scene = self._perceptron("token_features", 2, tokens[:, 0])
        patches = self._perceptron("cluster_features", 3, tokens[:, 1:])
        clusters = patches.mT @ self._assignments(self._perceptron("score", 3, tokens[:, 1:]))
        joined = torch.cat([functional.normalize(scene), functional.normalize(clusters).flatten(1)], 1)
        return self._linear("aggregator.linear", functional.normalize(joined))

    def _embed(self, pixels: Any) -> Any:
        """Return the class token and the patch tokens (n, 1 + patches, channels), with their positions."""
        kernel, bias = self._weight_and_bias("backbone.patch_embed.proj")
        patches = functional.conv2d(pixels, kernel, bias, stride=kernel.shape[-1])
        positions = self._weights["backbone.pos_embed"]
        side = math.isqrt(positions.shape[1] - 1)
        # DINOv2 was trained with this extra tenth in its resampling.
        zoom = (patches.shape[-1] + 0.1) / side
        grid = positions[:, 1:].mT.unflatten(2, (side, side))
        patches = patches + functional.interpolate(grid, scale_factor=zoom, mode="bicubic")
        first = self._weights["backbone.cls_token"] + positions[:, :1]
        return torch.cat([first.expand(len(pixels), 1, -1), patches.flatten(2).mT], 1)

    def _block(self, name: str, tokens: Any) -> Any:
        """Apply one transformer block, with layer scale."""
        packed = self._linear(f"{name}.attn.qkv", self._norm(f"{name}.norm1", tokens))
        heads = packed.unflatten(2, (-1, _CHANNELS_PER_HEAD)).transpose(1, 2)
        mixed = functional.scaled_dot_product_attention(*heads.chunk(3, 1)).transpose(1, 2).flatten(2)
        tokens = tokens + self._weights[f"{name}.ls1.gamma"] * self._linear(f"{name}.attn.proj", mixed)
        hidden = functional.gelu(self._linear(f"{name}.mlp.fc1", self._norm(f"{name}.norm2", tokens)))
        return tokens + self._weights[f"{name}.ls2.gamma"] * self._linear(f"{name}.mlp.fc2", hidden)

    def _assignments(self, scores: Any) -> Any:
        """Turn scores (n, patches, clusters) into soft assignments, by Sinkhorn's iteration.

        Each cluster takes one patch's worth, and a dustbin takes the rest.
        """
        _, patches, clusters = scores.shape
        logs = functional.pad(scores, (0, 1), value=float(self._weights[f"{_HEAD}.dust_bin"]))
        log_capacity = functional.pad(scores.new_zeros(clusters), (0, 1), value=math.log(patches - clusters))
        for _ in range(_SINKHORN_ROUNDS):
            logs = (logs.log_softmax(1) + log_capacity).log_softmax(2)
        return logs[..., :-1].exp()

    def _perceptron(self, name: str, last: int, tokens: Any) -> Any:
        return self._linear(f"{_HEAD}.{name}.{last}", self._linear(f"{_HEAD}.{name}.0", tokens).relu())

    def _linear(self, name: str, tokens: Any) -> Any:
        matrix, bias = self._weight_and_bias(name)
        return functional.linear(tokens, matrix.flatten(1), bias)

    def _norm(self, name: str, tokens: Any) -> Any:
        return functional.layer_norm(tokens, tokens.shape[-1:], *self._weight_and_bias(name), eps=1e-6)

    def _weight_and_bias(self, name: str) -> tuple[Any, Any]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
