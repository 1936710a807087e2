"""The mathematics of Bundle PnP: its optimum and its covariances."""

import gtsam
import numpy as np
import pytest

from p365_core.geometry import poses
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.solve import solve_map
from support.scenes.sites import GRIDS, PINHOLE, TAGS, floor_site, rms


def solved_site(site, noise=0.3, seed=0, **constraints):
    take = sequence_from_detections(site.detect(noise, seed), site.rig, site.boards)
    return solve_map(take, site.boards, SiteConstraints(**constraints))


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
    estimate, seen = solved.estimate, solved.observed.sightings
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
    ours = dict(enumerate(estimate.world_from_board)) | dict(enumerate(estimate.world_from_rig, 100))
    random = np.random.default_rng(0)
    for key, pose in ours.items():
        values.insert(key, gtsam.Pose3(pose @ poses.exp(random.normal(0, 0.003, 6))))
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(ours[0]), gtsam.noiseModel.Isotropic.Sigma(6, 1e-8)))
    settings = gtsam.GaussNewtonParams()
    settings.setRelativeErrorTol(1e-10)
    settings.setAbsoluteErrorTol(1e-10)
    optimum = gtsam.GaussNewtonOptimizer(graph, values, settings).optimize()

    gaps = [poses.log(poses.invert(pose) @ optimum.atPose3(key).matrix()) for key, pose in ours.items()]
    truth = poses.invert(site.scene.placements[estimate.instances[0].board].world_from_board) @ site.motion(
        site.times
    )
    noise = rms((poses.invert(ours[0]) @ estimate.world_from_rig - truth)[:, :3, 3])
    assert np.abs(gaps).max() < noise / 100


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
            [site.scene.placements[board].world_from_board for board in estimate.instance_boards]
        )
        both = (
            np.repeat(poses.transform(p, outline), estimate.instance_counts, 0)
            for p in (estimate.world_from_board, true_places)
        )
        world_from_truth = poses.rigid_fit(*(corners.reshape(-1, 3) for corners in both))
        for scores, truth, found, covariances in (
            (frames, site.motion(site.times), estimate.world_from_rig, solved.covariances.frames),
            (places, true_places, estimate.world_from_board, solved.covariances.instances),
        ):
            errors = world_errors(world_from_truth @ truth, found)
            scores.append(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors))
    for chi_squares in map(np.concatenate, (frames, places)):
        assert chi_squares.mean() == pytest.approx(6, rel=0.25)
        assert (chi_squares < 16.8).mean() > 0.96  # the 99 % point
