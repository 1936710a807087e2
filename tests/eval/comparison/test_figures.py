"""What the figures draw, and the side from which a plan is seen."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from p365_core import InputError, Lens, Trajectory, UnsolvableError
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_eval import compare, evaluate, plot
from p365_eval.commands.eval import evaluate as command
from p365_eval.report.figures import errors_over
from p365_eval.report.ground import find_ground
from support import CHECKOUT
from support.manual import section
from support.report_pages import Page
from support.scenes.walks import along, changed, noisy, part, pose, saved, stamps_at, walk

PATH = walk(10, 10)
BODIES = {  # each in a ROS body, which has x ahead and z up
    "ros": pose(),
    "optical": poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
    "opengl": poses.compose([[0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
    "upside down": poses.compose([[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    "pitched": poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]) @ pose((-0.5, 0, 0)),
}


def drawn(result, figure, **options):
    return plot(result, figure, Figure().add_subplot(), **options)


def left_turn(angle):
    """A ROS body that walks 10 m along an arc, in a world with z up."""
    heading = np.linspace(0, angle, 100)
    place = np.cumsum(0.1 * np.exp(1j * heading))
    positions = np.column_stack([place.real, place.imag, 1.5 + 0.02 * np.sin(np.arange(100))])
    return poses.compose(poses.rotation_from_vector(np.outer(heading, [0, 0, 1])), positions)


def signed_area(points):
    x, y = (points - points[0]).T
    return (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2


@pytest.mark.parametrize("angle", [0.05, 1.5, 6])
@pytest.mark.parametrize(
    ("body", "world"),
    [(body, "z up") for body in BODIES] + [(body, "first") for body in ("ros", "optical", "opengl")],
)
def test_a_left_turn_is_drawn_as_one(body, world, angle):
    world_from_body = left_turn(angle) @ BODIES[body]
    if world == "first":
        world_from_body = poses.invert(world_from_body[0]) @ world_from_body
    axes = find_ground(world_from_body, "tum").ground_from_world
    assert np.linalg.det(axes) == pytest.approx(1)
    area = signed_area(world_from_body[:, :3, 3] @ axes[:2].T)
    assert area == pytest.approx(signed_area(left_turn(angle)[:, :2, 3]))


def test_a_pitched_world_and_a_room_with_y_up_are_levelled():
    pitched = poses.invert((path := left_turn(4) @ BODIES["pitched"])[0]) @ path
    assert find_ground(pitched, "tum").ground_from_world[2] == pytest.approx(path[0, 2, :3])
    room = pose((-np.pi / 2, 0, 0)) @ left_turn(4)
    assert [find_ground(room, "csv", up).up for up in (None, "-x")] == ["+y", "-x"]


@pytest.mark.parametrize(
    ("name", "file", "up"),
    [
        ("trajectories", "KITTI_00_gt.txt", "-y"),
        ("trajectories", "V102_groundtruth.csv", "+z"),
        ("trajectories", "freiburg1_xyz-groundtruth.txt", "+z"),
        ("hilti2026", "groundtruth/floor_1_2025-05-05_run_1.txt", "+z"),  # its camera is upside down
    ],
)
def test_the_ground_of_real_references(data, name, file, up):
    track = read_trajectory(data / name / file)
    assert find_ground(track.trajectory.world_from_body, track.kind).up == up


def test_the_command_draws_one_score_and_its_report_agrees(tmp_path, caplog):
    world_from_body = left_turn(4) @ BODIES["optical"]
    path = Trajectory(stamps_at(np.arange(100) / 10), poses.invert(world_from_body[0]) @ world_from_body)
    truth, estimate = saved(tmp_path / "truth.txt", path), saved(tmp_path / "$a_b$.txt", noisy(path))
    out = tmp_path / "out"
    command(str(truth), [str(estimate)], figures="error-path,box,flow", figure_format="svg", output=out)
    assert sorted(file.name for file in out.glob("figures/*")) == ["box.svg", "error-path.svg"]
    assert "no figure flow" in caplog.text
    plan = Page(out / "report.html").charts[0]
    assert [plan["layout"][axis]["title"]["text"] for axis in ("xaxis", "yaxis")] == ["x (m)", "z (m)"]
    assert signed_area(np.column_stack([plan["data"][0][axis] for axis in "xy"])) > 0
    for flags, message in (({"figures": "paths"}, "Give -o"), ({"figures": "pie"}, "'pie' is not known")):
        with pytest.raises(InputError, match=message):
            command(str(truth), [str(estimate)], **flags)


def test_sequences_with_like_names_keep_their_own_figures(tmp_path):
    for name in ("a b", "a_b"):
        saved(tmp_path / f"truth/{name}.txt", PATH)
        saved(tmp_path / f"slam/{name}.txt", noisy(PATH))
    command(str(tmp_path / "truth"), [str(tmp_path / "slam")], figures="box", output=tmp_path / "out")
    assert sorted(file.name for file in tmp_path.glob("out/figures/*")) == ["1-a_b-box.pdf", "2-a_b-box.pdf"]


@pytest.fixture(scope="module")
def comparison():
    estimates = {"_a": noisy(PATH), "gappy": part(noisy(PATH), np.r_[:20, 70:100]), "dead": part(PATH, [0])}
    return compare(PATH, estimates, camera=Lens("pinhole", (500, 500, 320, 240), (640, 480)), depth=2.0)


@pytest.mark.parametrize("figure", ["paths", "errors", "rotation", "rpe", "drift", "flow"])
def test_a_legend_names_every_method_and_its_faults(comparison, figure):
    labels = " ".join(text.get_text() for text in drawn(comparison, figure).get_legend().texts)
    assert all(label in labels for label in ("_a", "gappy (50 % coverage)", "dead (failed)"))


def test_figures_hold_the_scores_own_numbers(comparison):
    whole, gappy, _ = comparison.scores().values()
    first, second = drawn(comparison, "errors").lines[:2]
    assert np.array_equal(first.get_ydata(), whole.position_errors)
    assert np.isnan(second.get_ydata()).sum() == 1  # no line crosses the gap
    assert drawn(comparison, "flow").lines[0].get_ydata().mean() == pytest.approx(whole.flow.auc, abs=0.02)
    coloured = drawn(gappy, "error-path").collections[0]
    assert (len(coloured.get_segments()), coloured.get_clim()) == (48, (0, gappy.position_errors.max()))
    box = drawn(comparison, "box").patches[0]
    quartiles = np.percentile(whole.position_errors, [25, 75])
    assert [box.get_x(), box.get_x() + box.get_width()] == pytest.approx(quartiles)
    labels = [text.get_text().strip() for text in drawn(comparison, "runs").get_yticklabels()]
    assert labels == ["_a (1/1)", "gappy (0/1)", "dead (0/1)"]


def test_drift_is_the_error_over_the_references_distance():
    line = along(np.outer(np.arange(200), [0.125, 0, 0]))
    stretched = evaluate(line, part(changed(line, scale=1.02), np.r_[:80, 120:200]), align="se3")
    assert errors_over(stretched, 2.0) == pytest.approx(np.full(2 * 64, 0.04))
    # Orientations that are turned against the path show in it, though the ATE's alignment turns them back.
    turned = pose((0, 0, 0.05)) @ PATH.world_from_body
    turned[:, :3, 3] = PATH.positions
    assert errors_over(evaluate(PATH, Trajectory(PATH.stamps, turned)), 1.0).mean() > 0.02


def test_the_manuals_notebook_example_runs(monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(CHECKOUT / "docs/example")
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", section(CHECKOUT / "docs/python-api.md", "p365_eval"), re.S)[1],
        names,
    )
    assert len(names["rows"]) == 18 and len(names["left"].lines) == 5 and names["right"].collections
    assert plot(names["comparison"], "runs").figure is names["plt"].gcf() is not names["figure"]
    names["plt"].close("all")


def test_a_figure_that_cannot_be_drawn_says_why(comparison):
    with pytest.raises(UnsolvableError, match="--camera"):
        drawn(evaluate(PATH, PATH), "flow")
    for result, figure in (
        (comparison, "error-path"),
        (evaluate(PATH, PATH), "runs"),
        ("score.json", "paths"),
    ):
        with pytest.raises(InputError):
            drawn(result, figure)
