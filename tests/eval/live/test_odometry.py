"""The example odometry on the simulated ZED."""

import numpy as np
import pytest

from p365_capture.simulation import zed_rig
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_core.geometry import poses
from p365_eval.live.odometry import StereoOdometry


@pytest.fixture(scope="module")
def walk():
    sim = SimulatedRig(RigSettings(zed_size=(320, 200), fps=10, duration=1.2))
    stamps = sim.stamps.tolist()
    truth = np.array([sim.world_from_rig(stamp) @ zed_rig.RIG_FROM_LEFT for stamp in stamps])
    return sim.zed_lens, [(sim.zed_image(stamp), sim.zed_image(stamp, True)) for stamp in stamps], truth


def _assert_moves_as(found, truth):
    moved, true = (poses.invert(each[0]) @ each[-1] for each in (found, truth))
    assert np.linalg.norm((moved - true)[:3, 3]) < 0.06 * np.linalg.norm(true[:3, 3])
    assert np.degrees(poses.angle(poses.invert(true) @ moved)) < 0.5


def test_it_follows_the_walk_in_metres(walk):
    lens, pairs, truth = walk
    odometry = StereoOdometry(lens, zed_rig.BASELINE)
    _assert_moves_as([odometry.track(*pair) for pair in pairs], truth)


def test_it_is_lost_in_the_dark_and_then_goes_on(walk):
    lens, pairs, truth = walk
    odometry, dark = StereoOdometry(lens, zed_rig.BASELINE), (np.zeros((200, 320), np.uint8),) * 2
    found = [odometry.track(*pair) for pair in [dark, *pairs[:2], dark, *pairs[3:]]]
    assert [index for index, pose in enumerate(found) if pose is None] == [0, 3, 4]
    _assert_moves_as(found[5:], truth[4:])
