"""Every loader, on tiny models with random weights in a folder."""

import json

import cv2
import numpy as np
import pytest

from p365_core.runtime.errors import InputError
from p365_gt.sfm.features.learned import (
    load_features,
    load_person_masker,
    load_retrieval,
    load_wall_segmenter,
)

torch = pytest.importorskip("torch", reason="the learned extra is not installed")
transformers = pytest.importorskip("transformers", reason="the learned extra is not installed")
safetensors = pytest.importorskip("safetensors.torch")

IMAGE = cv2.resize(np.random.default_rng(0).integers(256, size=(30, 40, 3), dtype=np.uint8), (163, 121))
LABELS = {0: "floor", 1: "column, pillar", 2: "person", 3: "wall clock"}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def saved(folder, model, processor="", **settings):
    model.save_pretrained(folder)
    settings |= {"image_processor_type": f"{processor}ImageProcessor"}
    (folder / "preprocessor_config.json").write_text(json.dumps(settings))
    return str(folder)


def dinov2(folder):
    config = transformers.Dinov2Config(hidden_size=32, num_hidden_layers=1, num_attention_heads=2)
    return saved(folder, transformers.Dinov2Model(config), "Bit")


def always(layer, label):
    """Make a classifying layer say one thing."""
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.fill_(-10)[label] = 10


def check_descriptors(describe, width):
    found = describe([IMAGE, IMAGE[::-1, :80]] * 7)
    assert found.shape == (14, width) and describe([]).shape == (0, width)
    assert np.linalg.norm(found, axis=1) == pytest.approx(1, abs=1e-5)
    assert found[12] == pytest.approx(found[0], abs=1e-4) and not np.allclose(found[0], found[1])


def test_a_backbone_describes_images_of_any_size(tmp_path):
    check_descriptors(load_retrieval(dinov2(tmp_path)), 32)


def test_megaloc_needs_only_its_weights(tmp_path):
    block = {"norm1": (64,), "attn.qkv": (192, 64), "attn.proj": (64, 64), "norm2": (64,)}
    block |= {"mlp.fc1": (8, 64), "mlp.fc2": (64, 8)}
    head = {"token_features.0": (8, 64), "token_features.2": (5, 8), "score.0": (8, 64, 1, 1)}
    head |= {"score.3": (4, 8, 1, 1), "cluster_features.0": (8, 64, 1, 1), "cluster_features.3": (6, 8, 1, 1)}
    layers = {f"backbone.blocks.0.{name}": shape for name, shape in block.items()}
    layers |= {f"aggregator.agg.{name}": shape for name, shape in head.items()}
    layers |= {
        "backbone.patch_embed.proj": (64, 3, 14, 14),
        "backbone.norm": (64,),
        "aggregator.linear": (9, 29),
    }
    shapes = {f"{name}.weight": shape for name, shape in layers.items()}
    shapes |= {f"{name}.bias": shape[:1] for name, shape in layers.items()}
    shapes |= {
        "backbone.cls_token": (1, 1, 64),
        "backbone.pos_embed": (1, 26, 64),
        "aggregator.agg.dust_bin": (),
    }
    shapes |= {f"backbone.blocks.0.ls{number}.gamma": (64,) for number in (1, 2)}
    safetensors.save_file(
        {k: 0.2 * torch.randn(v) for k, v in shapes.items()}, tmp_path / "model.safetensors"
    )
    check_descriptors(load_retrieval(str(tmp_path)), 9)


@pytest.mark.parametrize(("label", "wall", "person"), [(1, True, False), (2, False, True), (3, False, False)])
def test_mask2former(tmp_path, label, wall, person):
    stages = [f"stage{number}" for number in range(1, 5)]
    swin = transformers.SwinConfig(embed_dim=8, depths=[1] * 4, num_heads=[1] * 4, out_features=stages)
    sizes = dict.fromkeys(["feature_size", "mask_feature_size", "hidden_dim", "dim_feedforward"], 32)
    config = transformers.Mask2FormerConfig(
        backbone_config=swin, encoder_layers=1, decoder_layers=2, num_queries=3, id2label=LABELS, **sizes
    )
    model = transformers.Mask2FormerForUniversalSegmentation(config)
    always(model.class_predictor, label)
    name = saved(tmp_path, model, "Mask2Former", size={"height": 256, "width": 256})
    assert np.array_equal(load_wall_segmenter(name)(IMAGE), np.full(IMAGE.shape[:2], wall))
    assert np.array_equal(load_person_masker(name)(IMAGE), np.full(IMAGE.shape[:2], person))


def test_a_segmenter_by_pixels(tmp_path):
    sizes = {"depths": [1] * 4, "hidden_sizes": [8] * 4, "num_attention_heads": [1] * 4}
    model = transformers.SegformerForSemanticSegmentation(
        transformers.SegformerConfig(id2label=LABELS, **sizes)
    )
    always(model.decode_head.classifier, 1)
    name = saved(tmp_path, model, "Segformer", size={"height": 64, "width": 64})
    assert np.array_equal(load_wall_segmenter(name)(IMAGE), np.ones(IMAGE.shape[:2], bool))


def test_a_detector_fills_its_boxes(tmp_path):
    resnet = transformers.ResNetConfig(hidden_sizes=[8] * 4, depths=[1] * 4, out_features=["stage4"])
    config = transformers.DetrConfig(
        backbone_config=resnet, d_model=32, encoder_layers=1, decoder_layers=1, num_queries=2, id2label=LABELS
    )
    model = transformers.DetrForObjectDetection(config)
    always(model.class_labels_classifier, 2)
    always(box := model.bbox_predictor.layers[-1], 0)
    box.bias.data = torch.tensor([0.1, 0.5, 0.4, 0.5]).logit()  # centre and size, past the left edge
    expected = np.zeros(IMAGE.shape[:2], bool)
    expected[30:91, :49] = True
    name = saved(tmp_path, model, "Detr", size={"height": 64, "width": 64})
    assert np.array_equal(load_person_masker(name)(IMAGE), expected)


def test_lightglue_matches_as_its_library_does(tmp_path):
    detector = transformers.SuperPointConfig(descriptor_decoder_dim=64, initializer_range=0.06)
    config = transformers.LightGlueConfig(
        keypoint_detector_config=detector, descriptor_dim=64, num_hidden_layers=2, filter_threshold=0.0
    )
    model = transformers.LightGlueForKeypointMatching(config).eval()
    for layer in model.match_assignment_layers:  # so that the descriptors decide, and not one lucky keypoint
        layer.final_projection.weight.data = 30 * torch.eye(64)
        layer.matchability.weight.data.zero_()
    matcher = load_features(saved(tmp_path, model))
    images = IMAGE[:96, :128], IMAGE[16:112, 24:152]
    a, b = (matcher.extract(image, None) for image in images)
    grey = np.array([cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in images]) / np.float32(255)
    with torch.no_grad():
        own = model(torch.from_numpy(grey)[None, :, None].expand(1, 2, 3, 96, 128))
    points, partners = np.rint(own.keypoints[0].numpy() * (128, 96)), own.matches[0, 0].numpy()
    expected = {(*points[0, i], *points[1, j]) for i, j in enumerate(partners) if j >= 0}
    found = {(*a.keypoints[i], *b.keypoints[j]) for i, j in matcher.match(a, b)}
    assert len(found) > 10 and len(found & expected) >= 0.9 * len(found | expected)

    left = np.broadcast_to(np.arange(163) < 50, IMAGE.shape[:2])
    assert 40 < matcher.extract(IMAGE, left).keypoints[:, 0].max() < 50
    assert matcher.match(a, matcher.extract(IMAGE, left & False)).shape == (0, 2)
    assert matcher.match((a[0][:1], a[1][:1]), b).shape in ((0, 2), (1, 2))


@pytest.mark.parametrize(
    ("loader", "cause"),
    [(load_features, "LightGlue"), (load_wall_segmenter, "walls"), (load_person_masker, "people")],
)
def test_a_model_for_another_job(tmp_path, loader, cause):
    with pytest.raises(InputError, match=cause):
        loader(dinov2(tmp_path))


def test_unusable_folders(tmp_path):
    name, weights, config = dinov2(tmp_path), tmp_path / "model.safetensors", tmp_path / "config.json"
    settings = json.loads(config.read_text())
    for change, cause in (
        (lambda: config.write_text(json.dumps(settings | {"num_hidden_layers": 2})), "lacks"),
        (
            lambda: config.write_text(json.dumps(settings | {"auto_map": {"AutoModel": "own.Model"}})),
            "code of",
        ),
        (lambda: weights.write_bytes(b"cut short"), "cannot be loaded"),
        (lambda: weights.rename(tmp_path / "pytorch_model.bin"), "pickle"),
    ):
        change()
        with pytest.raises(InputError, match=cause):
            load_retrieval(name)
    with pytest.raises(InputError, match=r"no short name.*Give megaloc, dinov2"):
        load_retrieval("dino")
