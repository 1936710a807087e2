import json

from p365_capture.simulation.dataset import SimulationOptions, simulate


def test_an_insv_with_a_real_cameras_lenses_needs_no_calibration(tmp_path, p365):
    walk, result = tmp_path / "walk", tmp_path / "result"
    recording = simulate(walk, SimulationOptions("insta360", (1440, 1440), duration=1, fps=10, count=8))
    p365("gt", recording, "--boards", walk / "boards.yaml", "-o", result)
    score = json.loads(
        p365("eval", walk / "truth.txt", result / "trajectory.txt", "--align", "se3", "--json").stdout
    )
    assert score["pairs"] == 10 and score["ate_rmse"] < 0.0005
