"""The solver, on a simulated headset."""

from dataclasses import replace

import numpy as np
import pytest

from p365_calib.mocap.calibrate import check_solution
from p365_calib.mocap.initialisation import MocapTransforms, PointCost, start_rotations
from p365_calib.mocap.solve import Unknowns, reprojection_problem, solve_session
from p365_core.geometry import poses
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import recorded
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.clock import Clock
from p365_gt.estimator.covariance import leave_one_fold_out, one_step_jackknife_covariance
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import ColumnLayout, retracted
from support.scenes.headset import HEAD_FROM_CAMERAS, LENS, RIG, Waving, random_transform, turn
from support.scenes.sites import check

SPARSE = Waving(fps=2.5, seconds=12)
FRONT = Rig((Camera("right_front", LENS),))


@pytest.fixture(scope="module")
def take():
    return SPARSE.take()


def checked(session, **options):
    solution = solve_session(session, **options)
    check_solution(solution)
    return solution


def is_right(waving, solution, millimetres=0.5, degrees=0.05):
    return np.less(waving.errors(solution.transforms.mount_from_cameras), (millimetres, degrees)).all()


class PointSystem:
    """Stage 2's Hessian, gradient and cost."""

    def __init__(self, session):
        self.cost = PointCost.of(session.pair(Clock()))
        self.truth = MocapTransforms(SPARSE.body_from_board, SPARSE.mount_from_cameras())

    def stepped(self, transforms, step):
        return transforms.retract(step)

    def __call__(self, transforms):
        linearisation = self.cost.linearise(transforms)
        return linearisation.information, linearisation.scores.sum(0), self.cost.total(transforms)


class ReprojectionSystem:
    """The same of stage 3, with every block free."""

    def __init__(self, session):
        pairs, truth, lenses = session.pair(Clock()), PointSystem(session).truth, session.sequence.lenses
        self.problem = reprojection_problem(
            session, pairs, truth, lenses, Unknowns(True, True, True), 1e6, 0.1
        )
        self.truth = self.problem.state

    def stepped(self, state, step):
        return retracted(state, ColumnLayout(state, self.problem.free).split(None, step, None))

    def __call__(self, state):
        solution = Solution.at_start(replace(self.problem, state=state))
        normal = solution.normal_equations()
        return normal.global_hessian, normal.global_gradient, solution.cost


@pytest.mark.parametrize("stage", [PointSystem, ReprojectionSystem])
def test_jacobians_match_differences(take, stage):
    system, random = stage(SPARSE.session(take)), np.random.default_rng(0)
    hessian = system(system.truth)[0]
    units = np.diag(hessian.diagonal() ** -0.5)
    off = system.stepped(system.truth, 30 * random.normal(size=len(units)) @ units)
    probes = random.normal(size=(6, len(units))) @ units
    slopes = [
        (system(system.stepped(off, u / 100))[2] - system(system.stepped(off, -u / 100))[2]) * 25
        for u in probes
    ]
    assert probes @ system(off)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-3)
    for direction in probes[:3]:
        above, below = (system(system.stepped(system.truth, sign * direction))[1] for sign in (1, -1))
        assert units @ (above - below) / 2 == pytest.approx(units @ hessian @ direction, abs=0.01)


def test_four_points_cost_what_all_do(take):
    cost = PointCost.of(SPARSE.session(take).pair(Clock()))
    transforms, sightings = MocapTransforms(np.eye(4), SPARSE.mount_from_cameras()), cost.pairs.sightings
    total = 0.0
    for (start, stop), by_mocap, by_pnp in zip(
        sightings.spans,
        transforms.camera_from_board(cost.pairs),
        sightings.camera_from_board[:, 0],
        strict=True,
    ):
        corners = np.pad(sightings.points[start:stop, :2], ((0, 0), (0, 1)))
        total += ((poses.transform(by_mocap, corners) - poses.transform(by_pnp, corners)) ** 2).sum()
    assert cost.total(transforms) == pytest.approx(1e6 * total)


def test_thirty_rotations_leave_no_large_hole():
    probes = poses.rotation_from_quaternion(np.random.default_rng(5).normal(size=(500, 4)))
    nearest = poses.angle(probes.swapaxes(1, 2)[:, None] @ start_rotations()).min(1)
    assert len(start_rotations()) == 30 and np.degrees(nearest.max()) < 80


def test_converges_from_any_transform(take):
    """The benchmark tries 100."""
    wavings = [replace(SPARSE, body_from_board=random_transform(seed)) for seed in range(16)]
    assert sum(poses.angle(each.body_from_board) > np.pi - 1e-6 for each in wavings) == 4
    assert sum(is_right(each, solve_session(each.session(take), offset=0.0)) for each in wavings) == 16


@pytest.mark.parametrize("moving", ["both", "board", "rig"])
def test_finds_the_clock_with_anything_tracked(moving):
    waving = Waving(fps=10, seconds=12, offset=12.3456, drift=1e-4, moving=moving)
    solution = checked(waving.session())
    check("offset error, ms", abs(solution.clock.offset / 1e6 - 12345.6), 0.3)
    assert solution.clock.drift == pytest.approx(1e-4, abs=4e-5) and is_right(waving, solution, 0.3, 0.02)


def test_uncertainties_are_honest(take):
    ratios = []
    for seed in range(6):
        waving, random = replace(SPARSE, body_from_board=random_transform(seed)), np.random.default_rng(seed)
        noisy = {
            name: each @ poses.exp(random.normal(0, 5e-4, (len(each), 6)))
            for name, each in waving.bodies().items()
        }
        solution = solve_session(waving.session(take, noisy), offset=0.0)
        errors = poses.log(poses.invert(waving.mount_from_cameras()) @ solution.transforms.mount_from_cameras)
        ratios += [
            np.linalg.norm(errors[i].reshape(2, 3), axis=1)[::-1] / solution.camera_sigmas[i]
            for i in range(4)
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_the_one_step_jackknife_agrees_with_solving_each_fold(take):
    session, stop = SPARSE.session(take), StoppingRule(1e-6)
    pairs, truth = session.pair(Clock()), PointSystem(session).truth
    solution = solve(reprojection_problem(session, pairs, truth, take.lenses, Unknowns()), stop)
    folds = np.arange(len(pairs)) % 8
    rig_from_cameras = [state.rig_from_camera for state in leave_one_fold_out(solution, folds, stop)]
    steps = poses.log(poses.invert(solution.state.rig_from_camera) @ np.array(rig_from_cameras))
    variances = one_step_jackknife_covariance(solution, folds).diagonal()
    columns = solution.system.layout.global_columns("rig_from_camera")
    assert variances[columns] == pytest.approx((steps**2).sum(0), rel=0.02)


def test_flipped_bodies_and_gaps_are_left_out_and_counted(take):
    bodies = SPARSE.bodies()
    bodies["board"][200:330] = bodies["board"][200:330] @ turn(z=180)
    bodies["rig"][700:860] = np.nan
    with recorded() as notices:
        solution = checked(SPARSE.session(take, bodies), offset=0.0)
    flipped = np.isin(take.sightings.frames, [5, 6]).sum()
    assert solution.outlier_count == flipped and is_right(SPARSE, solution)
    assert f"{flipped} of" in dict(notices)["mocap_outliers"] and "sightings_without_pose" in dict(notices)


def test_intrinsics_are_refined():
    wrong = replace(LENS, parameters=(505, 504, 638, 512, 0.01))
    waving = Waving(fps=5)
    session = waving.session(waving.take(Rig(tuple(replace(each, lens=wrong) for each in RIG.cameras))))
    held, freed = (solve_session(session, 0.0, refine_intrinsics=refine) for refine in (False, True))
    assert not is_right(waving, held, 2, 0.2) and is_right(waving, freed)
    assert freed.stages[-1].reprojection_rms_px < 0.25
    assert freed.lenses[0].parameters[:4] == pytest.approx(LENS.parameters[:4], abs=0.5)


def test_a_known_board_transform_is_held(take):
    assert is_right(SPARSE, checked(SPARSE.session(take), offset=0.0, body_from_board=SPARSE.body_from_board))
    misplaced = SPARSE.body_from_board @ turn(position=(0.002, 0, 0))
    solution = solve_session(SPARSE.session(take), 0.0, misplaced)
    assert np.array_equal(solution.transforms.body_from_board, misplaced) and not is_right(SPARSE, solution)


class Sliding(Waving):
    """Before one camera. The board turns about y by `tilt` times 30 degrees."""

    def head_from_board(self, times):
        x, y, z, swing = self.waves(times, 4, 2)
        return turn(y=30 * self.tilt * swing, position=np.column_stack([x, y, z]) * 0.15 + [-0.1, 0, 0.7])


@pytest.mark.parametrize(("tilt", "message"), [(0, "hardly turns"), (1, "one axis only")])
def test_too_little_turning_is_refused_unless_the_board_is_known(tilt, message):
    waving = Sliding(fps=10, seconds=10, tilt=tilt, offset=2.0, rig=FRONT)
    with pytest.raises(UnsolvableError, match=f"{message}.*two different axes"):
        solve_session(waving.session())
    assert is_right(waving, checked(waving.session(), body_from_board=waving.body_from_board))


@pytest.mark.parametrize(
    ("spoil", "offset", "message"),
    [
        (lambda b: {"board": b["rig"], "rig": b["board"]}, 0.0, "right body"),
        (lambda b: {"board": b["board"]}, 0.0, "right body"),
        (lambda b: {k: poses.invert(v) for k, v in b.items()}, 0.0, "world_from_body"),
        (
            lambda b: {k: poses.compose(v[:, :3, :3], 1000 * v[:, :3, 3]) for k, v in b.items()},
            0.0,
            "in metres",
        ),
        (lambda b: b, 0.5, "clock offset"),
        (lambda b: b, 100.0, "sign of --offset"),
        (lambda b: {k: v[:400] for k, v in b.items()}, 0.0, "left_side has 2 usable views"),
    ],
)
def test_poses_that_cannot_be_right_are_refused(take, spoil, offset, message):
    with pytest.raises(UnsolvableError, match=message):
        checked(SPARSE.session(take, spoil(SPARSE.bodies())), offset=offset)


def test_a_misprinted_board_is_noticed(take):
    bodies = {name: poses.compose(v[:, :3, :3], 1.02 * v[:, :3, 3]) for name, v in SPARSE.bodies().items()}
    with recorded() as notices:
        checked(SPARSE.session(take, bodies), offset=0.0)
    assert "travels 1.020" in dict(notices)["mocap_fits_poorly"]


def test_a_printers_scale_error_is_solved(take):
    bodies = {name: poses.compose(v[:, :3, :3], 1.005 * v[:, :3, 3]) for name, v in SPARSE.bodies().items()}
    transforms = checked(SPARSE.session(take, bodies), offset=0.0).transforms
    assert transforms.print_scale == pytest.approx(1.005, abs=3e-4)
    true = 1.005 * SPARSE.mount_from_cameras()[:, :3, 3]
    assert transforms.mount_from_cameras[:, :3, 3] == pytest.approx(true, abs=3e-4)


def test_a_wrong_lens_that_is_held_is_in_the_uncertainties():
    wrong = replace(LENS, parameters=(501.5, 501.5, 642.5, *LENS.parameters[3:]))
    take = SPARSE.take(Rig(tuple(replace(camera, lens=wrong) for camera in RIG.cameras)))
    solution = solve_session(SPARSE.session(take), offset=0.0)
    errors = poses.log(poses.invert(SPARSE.mount_from_cameras()) @ solution.transforms.mount_from_cameras)
    errors = np.linalg.norm(errors.reshape(-1, 2, 3), axis=2)[:, ::-1]
    assert errors[:, 0].min() > 0.001
    assert errors / solution.camera_sigmas == pytest.approx(1.1, abs=0.5)


def test_a_rolling_shutter_delays_low_boards():
    rig = Rig((Camera("right_front", LENS, HEAD_FROM_CAMERAS["right_front"], readout=0.02),))
    session = replace(SPARSE, rig=rig).session()
    sightings = session.sightings
    rows = np.array([sightings.points[start:stop, 3].mean() for start, stop in sightings.spans])
    assert (session.stamps - session.sequence.stamps[sightings.frames]) / 1e9 == pytest.approx(
        (rows - 511.5) / 1024 * 0.02, abs=1e-6
    )
