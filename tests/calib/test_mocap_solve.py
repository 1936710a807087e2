"""The solver, on a simulated headset."""

from dataclasses import replace

import numpy as np
import pytest

from p365_calib.mocap import checks
from p365_calib.mocap.chain import Chain
from p365_calib.mocap.initialisation import Points, spread_rotations
from p365_calib.mocap.pixels import Pixels
from p365_calib.mocap.solve import solve
from p365_core.geometry import poses
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.rig import Camera, Rig
from p365_core.sync.clock import Clock
from support.headset import HEAD_FROM_CAMERAS, LENS, RIG, Waving, random_transform, turn
from support.sites import check

SPARSE = Waving(fps=2.5, seconds=12)
FRONT = Rig((Camera("right_front", LENS),))


@pytest.fixture(scope="module")
def take():
    return SPARSE.take()


def judged(session, **options):
    solution = solve(session, **options)
    checks.judge(solution)
    return solution


def is_right(waving, solution, millimetres=0.5, degrees=0.05):
    return np.less(waving.errors(solution.chain.mount_from_cameras), (millimetres, degrees)).all()


def stepped(chain, step):
    parts = [step[chain.columns([index])] for index in range(len(chain.blocks))]
    pairs = zip(chain.blocks, parts, strict=True)
    return chain.with_blocks(
        [block @ poses.exp(part) if block.ndim == 2 else block + part for block, part in pairs]
    )


@pytest.mark.parametrize("stage", [2, 3])
def test_jacobians_match_differences(take, stage):
    pairs = SPARSE.session(take).pair(Clock())
    true = Chain(
        SPARSE.body_from_board,
        SPARSE.mount_from_cameras(),
        (0.0, 0.0),
        (np.array(LENS.parameters),) * 4 * (stage - 2),
    )
    problem = Points.of(pairs) if stage == 2 else Pixels(pairs, take.lenses)
    columns, random = true.columns(true.free_blocks(True, stage == 3)), np.random.default_rng(0)
    normal = problem.system(true)[0]
    units = np.eye(len(normal))[columns] / np.sqrt(normal.diagonal()[columns])[:, None]
    off = stepped(true, 30 * random.normal(size=len(units)) @ units)
    probes = random.normal(size=(6, len(units))) @ units
    slopes = [
        (problem.system(stepped(off, u / 100))[2] - problem.system(stepped(off, -u / 100))[2]) * 25
        for u in probes
    ]
    assert probes @ problem.system(off)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-3)
    for direction in probes[:3]:
        above, below = (problem.system(stepped(true, sign * direction))[1] for sign in (1, -1))
        assert units @ (above - below) / 2 == pytest.approx(units @ normal @ direction, abs=0.01)


def test_four_points_cost_what_all_do(take):
    points, chain = (
        Points.of(SPARSE.session(take).pair(Clock())),
        Chain(np.eye(4), SPARSE.mount_from_cameras()),
    )
    seen, cost = points.pairs.sightings, 0.0
    for (start, stop), chained, own in zip(
        seen.spans, chain.camera_from_board(points.pairs), seen.camera_from_board[:, 0], strict=True
    ):
        corners = np.pad(seen.points[start:stop, :2], ((0, 0), (0, 1)))
        cost += ((poses.transform(chained, corners) - poses.transform(own, corners)) ** 2).sum()
    assert points.system(chain)[2] == pytest.approx(1e6 * cost)


def test_thirty_rotations_leave_no_large_hole():
    probes = poses.rotation_from_quaternion(np.random.default_rng(5).normal(size=(500, 4)))
    nearest = poses.angle(probes.swapaxes(1, 2)[:, None] @ spread_rotations()).min(1)
    assert len(spread_rotations()) == 30 and np.degrees(nearest.max()) < 80


def test_converges_from_any_transform(take):
    """The benchmark tries 100."""
    wavings = [replace(SPARSE, body_from_board=random_transform(seed)) for seed in range(16)]
    assert sum(poses.angle(each.body_from_board) > np.pi - 1e-6 for each in wavings) == 4
    assert sum(is_right(each, solve(each.session(take), offset=0.0)) for each in wavings) == 16


@pytest.mark.parametrize("moving", ["both", "board", "rig"])
def test_finds_the_clock_with_anything_tracked(moving):
    waving = Waving(fps=10, seconds=12, offset=12.3456, drift=1e-4, moving=moving)
    solution = judged(waving.session())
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
        solution = solve(waving.session(take, noisy), offset=0.0)
        errors = poses.log(poses.invert(waving.mount_from_cameras()) @ solution.chain.mount_from_cameras)
        ratios += [
            np.linalg.norm(errors[i].reshape(2, 3), axis=1)[::-1] / solution.sigmas(1 + i) for i in range(4)
        ]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_flipped_bodies_and_gaps_are_left_out_and_counted(take, caplog):
    bodies = SPARSE.bodies()
    bodies["board"][200:330] = bodies["board"][200:330] @ turn(z=180)
    bodies["rig"][700:860] = np.nan
    solution = judged(SPARSE.session(take, bodies), offset=0.0)
    flipped = np.isin(take.sightings.frames, [5, 6]).sum()
    assert solution.rejected == flipped and is_right(SPARSE, solution)
    assert f"{flipped} of" in caplog.text and "fall in gaps" in caplog.text


def test_intrinsics_are_refined():
    wrong = replace(LENS, parameters=(505, 504, 638, 512, 0.01))
    waving = Waving(fps=5)
    session = waving.session(waving.take(Rig(tuple(replace(each, lens=wrong) for each in RIG.cameras))))
    held, freed = (solve(session, 0.0, refine_intrinsics=refine) for refine in (False, True))
    assert not is_right(waving, held, 2, 0.2) and is_right(waving, freed)
    assert freed.stages[-1].reprojection_rms_px < 0.25
    assert freed.lenses[0].parameters[:4] == pytest.approx(LENS.parameters[:4], abs=0.5)


def test_a_known_board_transform_is_held(take):
    assert is_right(SPARSE, judged(SPARSE.session(take), offset=0.0, body_from_board=SPARSE.body_from_board))
    misplaced = SPARSE.body_from_board @ turn(position=(0.002, 0, 0))
    solution = solve(SPARSE.session(take), 0.0, misplaced)
    assert np.array_equal(solution.chain.body_from_board, misplaced) and not is_right(SPARSE, solution)


class Sliding(Waving):
    """Before one camera. The board turns about y by `tilt` times 30 degrees."""

    def head_from_board(self, times):
        x, y, z, swing = self.waves(times, 4, 2)
        return turn(y=30 * self.tilt * swing, position=np.column_stack([x, y, z]) * 0.15 + [-0.1, 0, 0.7])


@pytest.mark.parametrize(("tilt", "message"), [(0, "hardly turns"), (1, "one axis only")])
def test_too_little_turning_is_refused_unless_the_board_is_known(tilt, message):
    waving = Sliding(fps=10, seconds=10, tilt=tilt, offset=2.0, rig=FRONT)
    with pytest.raises(UnsolvableError, match=f"{message}.*two different axes"):
        solve(waving.session())
    assert is_right(waving, judged(waving.session(), body_from_board=waving.body_from_board))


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
        judged(SPARSE.session(take, spoil(SPARSE.bodies())), offset=offset)


def test_a_misprinted_board_is_noticed(take, caplog):
    bodies = {name: poses.compose(v[:, :3, :3], 1.02 * v[:, :3, 3]) for name, v in SPARSE.bodies().items()}
    judged(SPARSE.session(take, bodies), offset=0.0)
    assert "travels 1.020" in caplog.text


def test_a_rolling_shutter_delays_low_boards():
    rig = Rig((Camera("right_front", LENS, HEAD_FROM_CAMERAS["right_front"], readout=0.02),))
    session = replace(SPARSE, rig=rig).session()
    seen = session.sightings
    rows = np.array([seen.points[start:stop, 3].mean() for start, stop in seen.spans])
    assert (session.stamps - session.sequence.stamps[seen.frames]) / 1e9 == pytest.approx(
        (rows - 511.5) / 1024 * 0.02, abs=1e-6
    )
