"""Properties and closed forms of Induced Optical Flow under the default protocol."""

import math

import numpy as np
import pytest

from p365_core import InputError, Lens, Trajectory, UnsolvableError
from p365_core.geometry import poses
from p365_eval import evaluate
from p365_eval.flow.induced_flow import empirical_rule
from p365_eval.protocols.princeton365 import mixture_rule
from support.scenes.walks import along, changed, noisy, pose, walk, with_poses

LENS = Lens("pinhole", (800, 800, 639.5, 359.5), (1280, 720))
DEPTHS = np.random.default_rng(0).gamma(6, 0.5, 5000)
U, V = np.meshgrid(*((np.arange(31) + 0.5) * side / 31 - side / 2 for side in LENS.size))
PATH = walk(4)


def scored(reference, estimate, camera=LENS, depth=DEPTHS, **more):
    return evaluate(reference, estimate, camera=camera, depth=depth, **more).summary


@pytest.mark.parametrize("align", ["sim3", "se3", "origin"])
def test_the_score_ignores_where_either_world_is(align):
    estimate, far = noisy(PATH), pose((0.3, -2, 1), (4e5, -5e6, 30))
    here = scored(PATH, estimate, align=align)
    assert 90 < here["flow_auc"] < 99.5
    for worlds in ((far, far), (far, None), (None, far)):
        there = scored(changed(PATH, worlds[0]), changed(estimate, worlds[1]), align=align)
        for key in ("iof", "flow_auc", "ate_rmse", "rotation_mean_deg", "rpe_rmse"):
            assert there[key] == pytest.approx(here[key], rel=1e-5)


def test_the_released_protocol_does_depend_on_the_world():
    estimate, far = noisy(PATH), pose(move=(30, 0, 0))
    here = scored(PATH, estimate, protocol="princeton365")
    there = scored(changed(PATH, far), changed(estimate, far), protocol="princeton365")
    assert there["flow_auc"] < here["flow_auc"] - 10


LENSES = [
    LENS,
    Lens("pinhole", (800, 790, 630, 350, -0.2, 0.05, 0.001), (1280, 720)),
    Lens("kannala_brandt", (300, 300, 511.5, 511.5, 0.01), (1024, 1024)),
    Lens("equirect", (), (2048, 1024)),
]


@pytest.mark.parametrize("lens", LENSES)
def test_a_perfect_estimate_scores_100(lens):
    summary = scored(PATH, changed(PATH, pose((1, 2, 3), (4, 5, 6)), scale=0.3), lens)
    assert [summary[key] for key in ("flow_auc", "coverage", "composite")] == pytest.approx([100] * 3)
    assert summary["scale"] == pytest.approx(1 / 0.3)


@pytest.mark.parametrize("lens", LENSES[:2])
def test_backward_frames_score_0(lens):
    backward = changed(PATH, body=pose((0, np.pi, 0)))
    summary = scored(PATH, backward, lens, align="none")
    assert (summary["flow_auc"], summary["composite"]) == (0, 0)
    assert summary["iof"] >= 100
    some = with_poses(PATH, slice(0, 30), backward.world_from_body[:30])
    assert scored(PATH, some, lens, align="none")["flow_auc"] == pytest.approx(75)


def test_the_released_protocol_leaves_backward_frames_out_and_says_so():
    path = along(np.outer(np.arange(40), (0.001, 0, 0)))
    some = with_poses(path, slice(0, 10), path.world_from_body[:10] @ pose((0, np.pi, 0)))
    summary = scored(path, some, align="none", protocol="princeton365")
    assert summary["flow_auc"] == pytest.approx(99.985)
    assert "25.0% of the pixels land behind" in summary["warnings"][0]


def assert_flows(summary, flows, tolerance=1e-6):
    assert summary["iof"] == pytest.approx(flows.mean(), abs=tolerance)
    assert summary["flow_auc"] == pytest.approx(np.maximum(0, 100 - flows).mean(), abs=tolerance)


@pytest.mark.parametrize("angle", [0.01, 0.3])
def test_a_roll_moves_each_pixel_along_a_chord(angle):
    summary = scored(PATH, changed(PATH, body=pose((0, 0, angle))), align="none")
    assert_flows(summary, 2 * np.hypot(U, V) * math.sin(angle / 2))


def test_a_pan_is_a_homography_at_any_depth():
    azimuth = np.arctan(U / 800)
    flows = np.hypot(800 * np.tan(azimuth - 0.02) - U, V * np.cos(azimuth) / np.cos(azimuth - 0.02) - V)
    for depth in (0.3, DEPTHS):
        assert_flows(scored(PATH, changed(PATH, body=pose((0, 0.02, 0))), depth=depth, align="none"), flows)


def test_a_pan_shifts_a_panorama_evenly_even_across_its_seam():
    summary = scored(PATH, changed(PATH, body=pose((0, 0.2, 0))), LENSES[3], align="none")
    assert_flows(summary, np.array(0.2 * 2048 / (2 * np.pi)))


def test_a_sideways_step_moves_by_focal_length_over_depth():
    summary = scored(PATH, changed(PATH, body=pose(move=(0.03, 0.04, 0))), align="none")
    assert_flows(summary, 800 * 0.05 * (1 / DEPTHS).mean(), 1e-4)


def test_a_forward_step_spreads_the_image():
    summary = scored(PATH, changed(PATH, body=pose(move=(0, 0, 0.1))), align="none")
    assert_flows(summary, np.hypot(U, V) * (0.1 / (DEPTHS - 0.1)).mean(), 1e-4)


@pytest.mark.parametrize("model", ["rational", "kannala_brandt"])
def test_flow_through_a_distorted_lens_is_that_of_brute_force(model):
    terms = (-0.2, 0.05, 0.002, -0.003, 0.01, 0.03, 0.02, 0.01) if model == "rational" else (0.02, -0.01)
    lens = Lens(model, (800, 790, 630, 350, *terms), LENS.size)
    error, depths = pose((0.01, -0.02, 0.005), (0.02, 0.01, -0.03)), DEPTHS[:200]
    pixels = np.stack([U + 639.5, V + 359.5], -1).reshape(-1, 2)
    rays = lens.unproject(pixels)
    rays = rays / rays[:, 2:] if model == "rational" else rays
    moved = poses.transform(poses.invert(error), depths[:, None, None] * rays)
    flows = np.linalg.norm(lens.project(moved) - pixels, axis=2).mean(0)
    assert_flows(scored(PATH, changed(PATH, body=error), lens, depths, align="none"), flows, 0.01)


def test_flow_is_taken_in_the_camera_frame():
    body_from_camera, world = pose((1.2, -1.2, 1.2), (0.1, 0, 0.3)), PATH
    cameras = changed(world, body=body_from_camera)
    estimate = changed(cameras, body=pose((0, 0, 0.01)) @ poses.invert(body_from_camera))
    expected = 2 * np.hypot(U, V) * math.sin(0.005)
    assert_flows(scored(world, estimate, align="none", camera_frame=body_from_camera), expected)
    frames = {"estimate_frame": poses.invert(body_from_camera), "camera_frame": "reference"}
    assert_flows(scored(cameras, estimate, align="none", **frames), expected)


STEPS = np.arange(60) / 10
SHAPES = {
    "planar": np.column_stack([np.cos(STEPS), np.sin(STEPS), 0 * STEPS]),
    "straight": np.outer(STEPS, (1, 2, 2)),
}


@pytest.mark.parametrize("protocol", ["default", "princeton365"])
@pytest.mark.parametrize("shape", SHAPES)
def test_planar_and_straight_paths_score(shape, protocol):
    path = along(SHAPES[shape])
    summary = scored(path, changed(path, pose((1, 0.5, 2), (1, 2, 3)), scale=2), protocol=protocol)
    assert summary["flow_auc"] > 99.9
    assert summary["alignment"]["orientation_gap_deg"] < 0.01
    assert [each["kind"] for each in summary["diagnoses"]] == ["scale"]


def test_a_straight_path_scores_the_same_in_any_world():
    path = along(SHAPES["straight"])
    estimate = changed(path, body=poses.compose(np.eye(3), np.outer(np.sin(STEPS), (0.02, 0, 0))))
    there = scored(changed(path, pose((2, 0, 1))), changed(estimate, pose((0, 1, 1))))
    assert there["iof"] == pytest.approx(scored(path, estimate)["iof"], rel=1e-6)


def test_a_still_path_waits_for_motion_unless_no_scale_is_needed():
    still = Trajectory(PATH.stamps, poses.compose(PATH.world_from_body[:, :3, :3], (1, 2, 3)))
    for reference in (still, noisy(still, 0.001, 0), along(np.zeros((50, 3)))):
        with pytest.raises(UnsolvableError, match="waiting for motion"):
            scored(reference, reference)
        summary = scored(reference, changed(reference, pose((1, 1, 0), (5, 0, 0))), align="se3")
        assert [summary["flow_auc"], summary["coverage"]] == pytest.approx([100, 100])


def test_invalid_depths_are_ignored_and_millimetres_recognised():
    estimate = noisy(PATH)
    expected = scored(PATH, estimate)["iof"]
    assert scored(PATH, estimate, depth=np.append(DEPTHS, [0, np.nan, np.inf, -1]))["iof"] == expected
    assert scored(PATH, estimate, depth=1000 * DEPTHS)["iof"] == pytest.approx(expected)
    with pytest.raises(InputError, match="finite and positive"):
        scored(PATH, estimate, depth=np.zeros(5))


def test_without_camera_or_depth_the_rest_is_still_scored():
    for camera, depth, missing in ((LENS, None, "--depth"), (None, 2.0, "--camera")):
        summary = scored(PATH, noisy(PATH), camera, depth)
        assert "flow_auc" not in summary
        assert summary["ate_rmse"] == pytest.approx(0.005 * 3**0.5, rel=0.1)
        assert missing in summary["warnings"][0]


def test_the_image_size_rescales_the_lens_or_is_guessed_aloud():
    estimate, sizeless = noisy(PATH), Lens("pinhole", LENS.parameters)
    full = scored(PATH, estimate)["iof"]
    assert scored(PATH, estimate, image_size=(640, 360))["iof"] == pytest.approx(full / 2)
    guessed = scored(PATH, estimate, sizeless)
    assert guessed["iof"] == pytest.approx(full)
    assert "1280x720" in guessed["warnings"][0]
    with pytest.raises(InputError, match="another shape"):
        scored(PATH, estimate, image_size=(720, 1280))


@pytest.mark.parametrize(
    "depths", [DEPTHS, np.array([2.0]), np.repeat([1.0, 50.0], [3, 1]), np.geomspace(0.2, 90, 999)]
)
def test_the_depth_rule_keeps_the_mean_of_inverse_depth(depths):
    rule = empirical_rule(depths)
    assert len(rule.depths) <= 8
    assert rule.weights @ (1 / rule.depths) == pytest.approx((1 / depths).mean(), rel=1e-6)


def test_the_mixture_is_cut_at_its_bounds_and_not_renormalised():
    rule = mixture_rule(np.random.default_rng(0).exponential(1.0, 50_000))
    assert rule.weights.sum() == pytest.approx(math.exp(-0.1) - math.exp(-4), abs=0.005)
