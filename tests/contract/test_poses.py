"""The poses and sigmas of `ground_truth` against the release's, on seeded detections from the simulator.

Each case frees the same variables as the release did, so that the two solve the same problem.
"""

import functools

import numpy as np
import pytest

from benchmarks.harness.agreement import (
    MAX_POSE_DIFFERENCE_SIGMAS,
    MAX_SIGMA_CHANGE,
    PoseTable,
    pose_difference,
    sigma_change,
)
from p365_core import Lens, Rig, load_rig, poses
from p365_gt import ground_truth
from p365_gt.mapping.calibration import error_budget
from support.contract import MARKERS_PER_BOARD, RELEASE, board_points, write_rows

BOARDS = 6
FRAMES = 80
EVERY = 4  # Only every fourth pose is stored.
WALKS = {
    "global": ("--camera", "pinhole", "--seed", 1),
    "rolling": ("--camera", "pinhole", "--seed", 2, "--readout", 0.016),
    "dual": ("--camera", "dual-fisheye", "--seed", 3),
}


@pytest.fixture(scope="module")
def simulated_walk(command, tmp_path_factory):
    """The folder of one of the `WALKS`, by name."""

    @functools.cache
    def simulate(name):
        folder = tmp_path_factory.mktemp(name)
        motion = "--count", BOARDS, "--duration", FRAMES / 10, "--fps", 10
        command("simulate", "-o", folder, *WALKS[name], *motion, "--detections", "--imu")
        return folder

    return simulate


def wrong_lens(walk, _):
    """The focal length is 0.5 % too long, and the principal point 2 px off."""
    lens = load_rig(walk / "camera.yaml").cameras[0].lens
    parameters = np.array(lens.parameters)
    parameters[:2] *= 1.005
    parameters[2:4] += 2
    return {"camera": Rig.single(Lens(lens.model, tuple(parameters), lens.size)), "refine_intrinsics": True}


def imu(walk, _):
    return {"imu": walk / "imu.csv"}


def imu_and_a_gap(walk, scratch):
    """No board is detected from 4 s to 4.8 s."""
    header, *lines = (walk / "detections.csv").read_text().splitlines()
    rows = [row for row in (line.split(",") for line in lines) if not 3.95 < float(row[0]) < 4.75]
    return {"recording": write_rows(scratch / "gap.csv", header, rows), "imu": walk / "imu.csv"}


def distances(walk, scratch):
    """From board 0 to each other board. They are 0.2 % longer than the print would have them."""
    first, *others = (board_points(walk, board, [0, 0, 0]) for board in range(BOARDS))
    rows = [
        ("marker:0:0", f"marker:{MARKERS_PER_BOARD * board}:0", 1.002 * np.linalg.norm(origin - first), 0.001)
        for board, origin in enumerate(others, 1)
    ]
    return {"distances": write_rows(scratch / "distances.csv", "from,to,distance,sigma", rows)}


def survey(walk, scratch):
    """The first corner of each board, to a millimetre."""
    rows = [
        (MARKERS_PER_BOARD * board, 0, *board_points(walk, board, [0, 0, 0]).round(3), 0.001)
        for board in range(BOARDS)
    ]
    return {"survey": write_rows(scratch / "survey.csv", "marker,corner,x,y,z,sigma", rows)}


# The walk, the readout to hold (None to estimate it), and what makes the other arguments.
CASES = {
    "plain": ("global", None, lambda *_: {}),
    "dual_fisheye": ("dual", 0, lambda *_: {}),
    "refine_intrinsics": ("global", 0, wrong_lens),
    "distances": ("global", 0, distances),
    "survey": ("global", 0, survey),
    "coplanar": ("global", 0, lambda *_: {"coplanar": [list(range(BOARDS))]}),
    "imu": ("global", 0, imu),
    "given_readout": ("rolling", 0.016, lambda *_: {}),
    "estimated_readout": ("rolling", None, lambda *_: {}),
    "imu_and_readout": ("rolling", None, imu),
    "imu_and_a_gap": ("rolling", None, imu_and_a_gap),
}


@pytest.mark.parametrize("case", CASES)
def test_poses_and_sigmas_are_those_of_the_release(
    case, simulated_walk, tmp_path, recording_contract, monkeypatch
):
    """The release's sigmas had the noise and a refined lens in them, against the map. So have these."""
    if case == "refine_intrinsics":
        monkeypatch.setattr(error_budget, "without_motion", lambda twists, *_: twists)
    else:
        monkeypatch.setattr(error_budget.SystematicErrors, "of_frames", lambda *_: 0.0)
    name, readout, arguments_for = CASES[case]
    walk = simulated_walk(name)
    usual = {"recording": walk / "detections.csv", "camera": walk / "camera.yaml", "readout": readout}
    result = ground_truth(boards=walk / "boards.yaml", **(usual | arguments_for(walk, tmp_path)))
    trajectory = result.trajectory
    found = PoseTable.of(trajectory.world_from_body[::EVERY], trajectory.covariances[::EVERY])

    path = RELEASE / "poses" / f"{case}.txt"
    if recording_contract:
        path.parent.mkdir(exist_ok=True)
        header = "stamp x y z qx qy qz qw, then the sigmas of x y z (m) and of the rotation about them (rad)"
        formats = ["%.1f"] + ["%.9f"] * 7 + ["%.4e"] * 6
        np.savetxt(
            path, np.column_stack([trajectory.stamps[::EVERY] / 1e9, found.rows]), formats, header=header
        )
    stored = np.loadtxt(path)
    release = PoseTable(stored[:, 1:])

    np.testing.assert_allclose(trajectory.stamps[::EVERY] / 1e9, stored[:, 0])
    difference, change = pose_difference(release, found), sigma_change(release, found)
    print(f"poses differ by up to {difference:.4f} sigma, and sigmas by up to {change:.2%}")
    assert difference <= MAX_POSE_DIFFERENCE_SIGMAS
    assert change <= MAX_SIGMA_CHANGE


@pytest.mark.parametrize("name", WALKS)
def test_the_simulator_gives_the_detections_of_the_release(name, simulated_walk, assert_pinned):
    """If this fails, the poses above differ because their input does."""
    corners = np.loadtxt(
        simulated_walk(name) / "detections.csv", delimiter=",", skiprows=1, usecols=range(3, 11)
    )
    description = {"markers": len(corners), "first": corners[0].round(2).tolist()}
    assert_pinned(f"poses/{name}_walk", description)


@pytest.mark.parametrize("axis", range(6))
def test_a_shift_on_any_axis_would_be_noticed(axis):
    world_from_body = poses.exp(np.random.default_rng(0).normal(size=(3, 6)))
    sigmas = 1e-3 * np.arange(1, 7)
    covariances = np.tile(np.diag(sigmas**2), (3, 1, 1))
    step, moved = 0.2 * sigmas * np.eye(6)[axis], world_from_body.copy()
    moved[1, :3, 3] += step[:3]
    moved[1, :3, :3] = poses.exp([*step[3:], 0, 0, 0])[:3, :3] @ moved[1, :3, :3]
    reference = PoseTable.of(world_from_body, covariances)
    other = PoseTable.of(moved, 1.3**2 * covariances)
    assert pose_difference(reference, other) == pytest.approx(0.2)
    assert sigma_change(reference, other) == pytest.approx(0.3)
