"""The error budget of a reconstruction, on simulated features that need no images."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_gt.sfm.features.panorama import normalised
from p365_gt.sfm.localisation import LocalisedFrames
from p365_gt.sfm.model import FeatureObservations, SparseModel
from p365_gt.sfm.results.uncertainty import estimate_uncertainty

LENS = Lens("kannala_brandt", (400, 400, 500, 500, 0, 0), (1001, 1001))
COUNT = 24
TURNS = np.linspace(0, 2, COUNT)
TRUTH = poses.compose(
    poses.rotation_from_vector(np.outer(TURNS, [0, 1, 0])),
    np.column_stack([-2 * np.cos(TURNS), 0.2 * np.sin(5 * TURNS), 2 * np.sin(TURNS)]),
)


def solved(camera, shift_px=lambda pixels, frames: 0.0):
    """The true error after a similarity fit, and the budget, for features that were filmed through `LENS`."""
    random = np.random.default_rng(0)
    scene = normalised(random.normal(size=(1500, 3))) * random.uniform(3, 6, (1500, 1))
    rays = normalised(poses.transform(poses.invert(TRUTH), scene))
    is_tracked = np.abs(np.arange(COUNT)[:, None] - random.uniform(0, COUNT, len(scene))) < 5
    frames, points = np.nonzero((rays[..., 2] > 0.4) & is_tracked)
    pixels = LENS.project(rays[frames, points]) + random.normal(0, 0.1, (len(frames), 2))
    rays, zeros = camera.lens.unproject(pixels + shift_px(pixels, frames)), np.zeros(len(frames))
    model = SparseModel(
        rig=Rig((camera,)),
        observations=FeatureObservations(
            frames, points, points, 0 * frames, rays, zeros, zeros, zeros + 0.002
        ),
        world_from_rig=TRUTH,
        twists=np.zeros((COUNT, 6)),
        points=scene,
        lenses=[camera.lens],
        rig_from_camera=np.eye(4)[None],
        readouts=np.zeros(1),
        instances=[],
        assigned=np.empty(0, int),
    )
    model = model.pruned().converged(2)
    path = LocalisedFrames(
        SECOND * np.arange(COUNT), model.world_from_rig, np.zeros((COUNT, 6, 6)), None, None
    )
    refined = SimpleNamespace(
        problem=model.problem(),
        keyframe_twists=model.twists,
        frame_poses=path,
        variance_factor=1.0,
        observed=None,
        imu=None,
        scale_from=[],
    )
    found, true = model.world_from_rig[:, :3, 3], TRUTH[:, :3, 3]
    true = true * np.sqrt(found.var(0).sum() / true.var(0).sum())
    errors = found - poses.transform(poses.rigid_fit(found, true), true)
    return np.sqrt(np.square(errors).sum(1).mean()), estimate_uncertainty(refined)


def test_independent_noise_leaves_no_lasting_error():
    error, uncertainty = solved(Camera("cam0", LENS))
    budget = uncertainty.budget
    assert budget.terms["persistent"] == 0
    assert budget.total == pytest.approx(budget.shape)  # nothing gives a scale
    assert error < budget.shape < 2 * budget.terms["noise"]
    variances = np.einsum("nii->n", uncertainty.covariances.frames[:, :3, :3])
    assert np.sqrt(variances.mean()) == pytest.approx(budget.total)


def test_a_wrong_lens_that_is_held_is_in_the_budget():
    error, uncertainty = solved(Camera("cam0", replace(LENS, parameters=(403, 403, 501, 500, 0, 0))))
    assert error > 2 * uncertainty.budget.terms["noise"]
    assert 0.7 < error / uncertainty.budget.shape < 1.4


def test_an_error_that_the_features_of_a_region_share_is_found_by_resampling():
    def by_quadrant(pixels, frames):
        shifts = np.random.default_rng(1).normal(0, 0.3, (COUNT, 4, 2))
        return shifts[frames, (pixels > 500) @ [1, 2]]

    error, uncertainty = solved(Camera("cam0", LENS, lens_covariance=np.zeros((6, 6))), by_quadrant)
    terms = uncertainty.budget.terms
    assert error > 1.5 * terms["noise"]
    assert terms["persistent"] > 0.3 * terms["noise"]
    assert 0.7 < error / uncertainty.budget.shape < 1.5
