"""The mathematics of Bundle PnP: its optimum, its derivatives and its covariances."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest

from p365_core import Camera, Lens, Rig
from p365_core.formats.surveys import Distance, MarkerCorner
from p365_core.geometry import poses
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.knowledge import Knowledge
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.solving import bundle
from p365_gt.solving.factors import Linearised, factors_in_chunks
from p365_gt.solving.solve import solve
from support.sites import GRIDS, PINHOLE, TAGS, floor_site, rms


def solved_site(site, noise=0.3, seed=0, **knowledge):
    take = sequence_from_detections(site.detect(noise, seed), site.rig, site.boards)
    return solve(take, site.boards, Knowledge(**knowledge))


def corner_factor(frame, place, calibration, point, pixel):
    """One corner's reprojection error, by GTSAM's own camera model and derivatives."""

    def error(_, values, jacobians):
        by_place, by_point = np.zeros((3, 6), order="F"), np.zeros((3, 3), order="F")
        world = values.atPose3(place).transformFrom(point, by_place, by_point)
        by_frame, by_world, by_lens = (np.zeros((2, size), order="F") for size in (6, 3, 9))
        camera = gtsam.PinholeCameraCal3DS2(values.atPose3(frame), calibration)
        projected = camera.project(world, by_frame, by_world, by_lens)
        if jacobians is not None:
            jacobians[0], jacobians[1] = by_frame, by_world @ by_place
        return projected - pixel

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(2), [frame, place], error)


@pytest.mark.parametrize(("boards", "count"), [(GRIDS, 3), (TAGS, 6)], ids=["grids", "single tags"])
def test_one_factor_per_sighting_finds_the_optimum_of_one_per_corner(boards, count):
    site = floor_site(boards, count, seed=1, seconds=4, fps=1.5)
    solved = solved_site(site)
    estimate, seen = solved.estimate, solved.problem.sightings
    fx, fy, cx, cy, k1, k2, p1, p2, _ = PINHOLE.cameras[0].lens.parameters
    calibration, graph, values = (
        gtsam.Cal3DS2(fx, fy, 0, cx, cy, k1, k2, p1, p2),
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
    )
    for index in range(len(seen)):
        for x, y, *pixel in seen.points[slice(*seen.spans[index])].astype(float):
            keys = 100 + int(seen.frames[index]), int(estimate.assigned[index])
            graph.add(corner_factor(*keys, calibration, np.array([x, y, 0]), np.array(pixel)))
    ours = dict(enumerate(estimate.world_from_place)) | dict(enumerate(estimate.world_from_rig, 100))
    random = np.random.default_rng(0)
    for key, pose in ours.items():
        values.insert(key, gtsam.Pose3(pose @ poses.exp(random.normal(0, 0.003, 6))))
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(ours[0]), gtsam.noiseModel.Isotropic.Sigma(6, 1e-8)))
    settings = gtsam.GaussNewtonParams()
    settings.setRelativeErrorTol(1e-10)
    settings.setAbsoluteErrorTol(1e-10)
    optimum = gtsam.GaussNewtonOptimizer(graph, values, settings).optimize()

    gaps = [poses.log(poses.invert(pose) @ optimum.atPose3(key).matrix()) for key, pose in ours.items()]
    truth = poses.invert(site.scene.placements[estimate.places[0].board].world_from_board) @ site.motion(
        site.times
    )
    noise = rms((poses.invert(ours[0]) @ estimate.world_from_rig - truth)[:, :3, 3])
    assert np.abs(gaps).max() < noise / 100


FISHEYE = Lens("kannala_brandt", (420, 421, 640, 400, -0.02, 0.004), (1280, 800))
STEREO = Rig((PINHOLE.cameras[0], Camera("cam1", FISHEYE, poses.exp([0.02, -0.2, 0.01, 0.12, 0.0, 0.01]))))


@pytest.fixture(scope="module")
def everything():
    """A problem with every kind of unknown and factor, a little off its optimum."""
    site = floor_site(GRIDS, 3, seed=2, seconds=2, fps=2, rig=STEREO)
    corners = [poses.transform(p.world_from_board, [[0, 0, 0]]) for p in site.scene.placements]
    distance = Distance(
        MarkerCorner(0, 0), MarkerCorner(40, 0), float(np.linalg.norm(corners[0] - corners[2])), None, 2
    )
    solved = solved_site(site, distances=[distance], coplanar=[[0, 1, 2]], refine_intrinsics=True)
    random = np.random.default_rng(0)
    return solved, stepped(solved, solved.estimate, random.normal(0, 2e-6, unknowns(solved)))


def unknowns(solved):
    estimate = solved.estimate
    return 6 * (solved.problem.frame_count + len(estimate.places) + 1) + solved.priors.calibration_size


def stepped(solved, estimate, step):
    frames, places, size = solved.problem.frame_count, len(estimate.places), solved.priors.calibration_size
    twists = poses.exp(step[:-size].reshape(-1, 6))
    return replace(
        solved.priors.calibrated(estimate, step[-size:]),
        world_from_rig=estimate.world_from_rig @ twists[:frames],
        world_from_place=estimate.world_from_place @ twists[frames : frames + places],
        world_from_plane=estimate.world_from_plane @ twists[frames + places :],
    )


def test_sighting_factors_give_the_gradient_of_the_reprojection_cost(everything):
    solved, estimate = everything
    problem, priors, estimate = solved.problem, solved.priors, replace(estimate, variance_factor=1e6)
    (factors,) = factors_in_chunks(problem, priors, estimate, Linearised.at(problem, priors, estimate))
    gradient = np.zeros(unknowns(solved))
    twists = gradient[: -priors.calibration_size].reshape(-1, 6)
    np.add.at(twists, factors.frames, 2 * np.einsum("nij,ni->nj", factors.by_frame, factors.errors))
    np.add.at(
        twists,
        problem.frame_count + factors.places,
        2 * np.einsum("nij,ni->nj", factors.by_place, factors.errors),
    )
    gradient[-priors.calibration_size :] = 2 * np.einsum("nij,ni->j", factors.by_calibration, factors.errors)

    def cost(step):
        return Linearised.at(problem, priors, stepped(solved, estimate, step)).costs.sum() / 1e6

    differences = [(cost(step) - cost(-step)) / 2e-7 for step in 1e-7 * np.eye(len(gradient))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-4 * np.abs(gradient).mean())


def test_prior_jacobians_match_finite_differences(everything):
    solved, estimate = everything
    priors, first = solved.priors, 6 * solved.problem.frame_count
    linear = list(priors.linearise(estimate))
    assert len(linear) == 5

    def errors(step):
        return np.concatenate([prior.errors for prior in priors.linearise(stepped(solved, estimate, step))])

    rows = []
    for prior in linear:
        rows.append(np.zeros((len(prior.errors), unknowns(solved))))
        for variable, block in prior.blocks.items():
            rows[-1][:, first + 6 * bundle._key(estimate, variable) :][:, : block.shape[1]] = block
    analytic = np.vstack(rows)
    analytic[0] = 0  # the scale's own row only damps its step
    differences = np.array(
        [(errors(step) - errors(-step)) / 2e-7 for step in 1e-7 * np.eye(unknowns(solved))]
    ).T
    np.testing.assert_allclose(analytic, differences, rtol=1e-4, atol=1e-3)


def test_a_sightings_information_is_that_of_its_points(everything):
    solved, estimate = everything
    seen, which = solved.problem.sightings, np.array([0])
    pose, lens = estimate.camera_from_nominal(seen, which), estimate.lenses[seen.cameras[0]]
    points = np.pad(seen.points[slice(*seen.spans[0]), :2].astype(float), ((0, 0), (0, 1)))

    def pixels(twist):
        return lens.project(poses.transform(pose[0] @ poses.exp(twist), points)).ravel()

    jacobian = np.array([(pixels(step) - pixels(-step)) / 2e-6 for step in 1e-6 * np.eye(6)]).T
    root = linearise_sightings(seen.packed(estimate.lenses), which, pose)[0][0, :, :6]
    np.testing.assert_allclose(root.T @ root, jacobian.T @ jacobian, rtol=1e-5, atol=1e-2)


def world_errors(truth, estimate):
    turn = poses.vector_from_rotation(estimate[:, :3, :3] @ truth[:, :3, :3].transpose(0, 2, 1))
    return np.hstack([estimate[:, :3, 3] - truth[:, :3, 3], turn])


@pytest.mark.parametrize(("boards", "count"), [(GRIDS, 4), (TAGS, 8)], ids=["grids", "single tags"])
def test_covariances_match_the_errors_over_seeded_trials(boards, count):
    site, frames, places = floor_site(boards, count, seed=3, seconds=4, fps=3), [], []
    for seed in range(25):
        solved = solved_site(site, 0.3, seed)
        estimate, outline = solved.estimate, boards[0].layout.outline
        true_places = np.array(
            [site.scene.placements[board].world_from_board for board in estimate.place_boards]
        )
        both = (
            np.repeat(poses.transform(p, outline), estimate.place_counts, 0)
            for p in (estimate.world_from_place, true_places)
        )
        world_from_truth = poses.rigid_fit(*(corners.reshape(-1, 3) for corners in both))
        for scores, truth, found, covariances in (
            (frames, site.motion(site.times), estimate.world_from_rig, solved.covariances.frames),
            (places, true_places, estimate.world_from_place, solved.covariances.places),
        ):
            errors = world_errors(world_from_truth @ truth, found)
            scores.append(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors))
    for chi_squares in map(np.concatenate, (frames, places)):
        assert chi_squares.mean() == pytest.approx(6, rel=0.25)
        assert (chi_squares < 16.8).mean() > 0.96  # the 99 % point
