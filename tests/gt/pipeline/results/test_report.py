import base64
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Cover, default_boards, floor_scene
from p365_core.formats.boards import write_boards
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_core.sensors.rig import Camera, Rig
from p365_gt.pipeline.offline import ground_truth
from p365_gt.pipeline.results.report.scene import choose_upright
from p365_gt.pipeline.results.residuals import outline_in_image
from support.report_pages import Page, in_browser
from support.scenes.walks import still

NAME = "<img src=x> & co"
MOTION = walk(1, radius=0.7, tilt=0.95)


def solve(folder, recording, rig, **options):
    write_boards(folder / "boards.yaml", default_boards())
    result = ground_truth(
        recording, boards=folder / "boards.yaml", camera=rig, output=folder / "gt", **options
    )
    return result, folder / "gt" / "report.html"


def solve_detections(folder, scene, motion, times, **options):
    rig = cameras.pinhole()
    write_detections(folder / "corners.csv", simulate_detections(scene, rig, motion, times, 0.1))
    result, path = solve(folder, folder / "corners.csv", rig, **options)
    return result, Page(path)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """Five untimed images, of which the third shows no board."""
    folder = tmp_path_factory.mktemp("photos")
    (folder / NAME).mkdir()
    cover = Cover(poses.compose(np.eye(3), [-3, -3, 0.05]), (6, 6), start=0.15, stop=0.25)
    scene = replace(floor_scene(default_boards(), 4), covers=[cover])
    rig = cameras.pinhole((960, 540))
    renderer = Renderer(scene, rig, Sensor())
    for index in range(5):
        (image,) = renderer.render(MOTION, index / 10).images.values()
        cv2.imwrite(str(folder / NAME / f"photo{index}.png"), image)
    return solve(folder, folder / NAME, Rig((Camera(NAME, rig.cameras[0].lens),)))


def named(chart, name):
    (trace,) = (trace for trace in chart["data"] if trace.get("name", "").startswith(name))
    return trace


def test_warnings_and_figures_come_first_and_need_no_script(photos):
    result, path = photos
    top = Page(path).text.partition("Trajectory and boards")[0]
    assert result.summary["warnings"]
    assert all(warning in top for warning in result.summary["warnings"])
    assert "Frames posed|4|of 5\n1 left out" in top
    shown = float(re.search(r"Reprojection error\|([\d.]+) px", top)[1])
    assert shown == pytest.approx(result.summary["reprojection_rms_px"], rel=0.01)


def test_the_plan_has_the_true_coordinates_on_equal_axes_and_breaks_at_a_lost_frame(photos):
    result, path = photos
    plan = Page(path).charts[0]
    line = named(plan, "path")
    expected = np.insert(result.trajectory.positions[:, :2], 2, np.nan, axis=0)
    np.testing.assert_allclose(np.array([line["x"], line["y"]], float).T, expected, atol=1e-6)
    assert plan["layout"]["yaxis"]["scaleanchor"] == "x"


def test_a_lost_frame_is_shaded_with_its_reason_and_every_axis_has_a_unit(photos):
    charts = Page(photos[1]).charts
    assert set(named(charts[2], "covered (1 frame)")["x"]) == {2.5, 3.5, None}
    axes = [axis for chart in charts for key, axis in chart["layout"].items() if "axis" in key]
    titles = [axis["title"]["text"] for axis in axes if axis.get("visible", True)]
    assert "Image (number)" in titles
    assert all(re.search(r"\(.+\)$", title) for title in titles)


def test_names_stay_text_and_nothing_is_fetched(photos):
    page = Page(photos[1])
    assert f"Ground truth: {NAME}" in page.text
    assert f"|{NAME}|pinhole|960 x 540" in page.text
    assert page.tags.count("img") == len(page.of_class("thumbnail")) == 1
    assert all(address.startswith("data:") for address in page.addresses)
    (policy,) = (each["content"] for _, each in page.elements if "http-equiv" in each)
    assert policy.startswith("default-src 'none'")


def test_outlines_are_drawn_round_the_boards_of_their_picture(photos):
    page = Page(photos[1])
    first, second = np.flatnonzero(np.array(page.tags) == "svg")[:2]
    (_, picture), *drawn = page.elements[first + 1 : second]
    image = cv2.imdecode(np.frombuffer(base64.b64decode(picture["href"].partition(",")[2]), np.uint8), 0)
    dots, *outlines = (
        np.array(re.findall(r"(-?[\d.]+)[ ,](-?[\d.]+)", each["d"]), np.float32)
        for tag, each in drawn
        if tag == "path"
    )
    assert len(outlines) == 4
    for dot in dots.tolist():
        assert max(cv2.pointPolygonTest(outline, dot, True) for outline in outlines) > -1
    inside = cv2.fillPoly(np.zeros_like(image), [outline.round().astype(np.int32) for outline in outlines], 1)
    assert image[inside == 1].std() > 2 * image[inside == 0].std()


def test_a_browser_without_webgl_draws_every_chart_and_the_3d_view_turns(photos, tmp_path):
    drag = """<script>
      const orbit = document.querySelector(".orbit");
      const shape = () => orbit.querySelector(".js-line").getAttribute("d");
      orbit.setPointerCapture = () => {};  // only a real pointer can be captured
      window.requestAnimationFrame = setTimeout;
      const before = shape();
      orbit.dispatchEvent(new PointerEvent("pointerdown", {clientX: 0}));
      orbit.dispatchEvent(new PointerEvent("pointermove", {clientX: 90}));
      setTimeout(() => orbit.dataset.turned = shape() !== before, 500);
    </script>"""
    (tmp_path / "report.html").write_bytes(photos[1].read_bytes() + drag.encode())
    page, console = in_browser(tmp_path / "report.html", tmp_path)
    assert console == []
    assert [chart.get("data-state") for chart in page.of_class("chart")] == ["drawn"] * 6
    assert len(page.of_class("scatter")) >= 20
    assert len(page.of_class("hm")) == 1
    assert page.of_class("orbit")[0]["data-turned"] == "true"
    assert page.tags.count("img") == len(page.of_class("thumbnail")) == 1
    assert len(page.of_class("modebar-btn")) == 5 * 4  # and so none that uploads


def test_a_moved_board_and_a_measured_distance_are_listed(tmp_path):
    scene = floor_scene(default_boards(), 6)
    *fixed, last = scene.placements
    pushed = poses.compose(np.eye(3), [0, 0, 0.04]) @ last.world_from_board
    placements = [*fixed, replace(last, stop=1.0), replace(last, world_from_board=pushed, start=1.0)]
    length = np.linalg.norm(fixed[0].world_from_board[:3, 3] - fixed[1].world_from_board[:3, 3])
    (tmp_path / "tape.csv").write_text(f"from,to,distance\nmarker:0:0,marker:20:0,{length}\n")
    scene, times = replace(scene, placements=placements), np.arange(40) / 20
    _, page = solve_detections(tmp_path, scene, MOTION, times, distances=tmp_path / "tape.csv")
    assert re.search(r"Remarks\|5\|20\|([^|]+\|){5}moved by (39|40|41) mm\|5\|20\|", page.text)
    assert f"marker:0:0 to marker:20:0|{length:.4f}|" in page.text
    assert named(page.charts[0], "faulty")["x"].count(None) == 2
    assert "Print scale and calibration are common to both halves" in page.text
    assert "Sample frames" not in page.text


@pytest.mark.parametrize("frames", [1, 10])
def test_one_board_and_a_still_camera_give_a_whole_report(tmp_path, frames):
    motion = still(MOTION(np.zeros(1))[0])
    _, page = solve_detections(tmp_path, floor_scene(default_boards(), 1), motion, np.arange(frames) / 30)
    assert f"Frames posed|{frames}|" in page.text
    assert "Halves differ by|No check" in page.text
    assert not re.search(r"\b(nan|inf)\b", page.text)
    assert len(page.charts) == 4


def test_an_outline_crosses_the_seam_of_a_360_image_without_spanning_it():
    lens = cameras.equirect((2000, 1000)).cameras[0].lens
    behind = np.array([[0.1, 0.3, -1], [-0.1, 0.3, -1], [-0.1, 0.5, -1], [0.1, 0.5, -1]])
    left, right = sorted(outline_in_image(lens, behind), key=lambda run: run[0, 0])
    np.testing.assert_allclose(right - left, np.broadcast_to([2000, 0], left.shape), atol=1e-9)
    assert -40 < left[:, 0].min() < 0 < left[:, 0].max() < 40
    underfoot = np.array([[0.1, 1, 0.1], [-0.1, 1, 0.1], [-0.1, 1, -0.1], [0.1, 1, -0.1]])
    us = np.sort(np.vstack(outline_in_image(lens, underfoot))[:, 0])
    assert us[0] < 0
    assert us[-1] > 2000
    assert np.diff(us).max() < 60


def test_an_outline_ends_where_the_lens_does():
    lens = cameras.pinhole().cameras[0].lens
    half_behind = np.array([[0.1, 0.1, 1], [-0.1, 0.1, 1], [-0.1, 0.1, -1], [0.1, 0.1, -1]])
    runs = outline_in_image(lens, half_behind)
    assert len(runs) == 2
    assert np.isfinite(np.vstack(runs)).all()
    assert outline_in_image(lens, half_behind - [0, 0, 2]) == []


@pytest.mark.parametrize("seconds", [0.0, 1.0, 10.0])
@pytest.mark.parametrize(
    ("turn", "names"),
    [
        ([-np.pi / 2, 0, 0], ("z", "x", "y")),
        ([np.pi / 2, 0, 0], ("x", "z", "\N{MINUS SIGN}y")),
        ([-1.0, 1.0, 0], ("along", "across", "up")),
    ],
)
def test_the_plan_of_boards_on_a_wall_looks_down_and_is_not_mirrored(seconds, turn, names):
    world_from_room = poses.compose(poses.rotation_from_vector(turn))
    world_from_rig = world_from_room @ walk(2)(np.linspace(0, seconds, 50))
    upright = choose_upright(world_from_rig, np.diag([1.0, -1, -1, 1])[None])
    assert upright.names == names
    assert (upright.plan_from_world @ world_from_room)[2, 2] > 0.98
    assert np.linalg.det(upright.plan_from_world) == pytest.approx(1)


@pytest.mark.parametrize("tilt", [0.0, 0.6, 1.2])
@pytest.mark.parametrize("seconds", [0.0, 2.0, 10.0])
def test_the_plan_of_boards_on_the_floor_is_the_floor(seconds, tilt):
    world_from_rig = walk(2, tilt=tilt)(np.linspace(0, seconds, 50))
    assert choose_upright(world_from_rig, np.diag([1.0, -1, -1, 1])[None]).names == ("x", "y", "z")


def test_a_saved_map_a_closeup_camera_and_an_unknown_image_size_are_explained(tmp_path):
    solve_detections(tmp_path, floor_scene(default_boards(), 3), MOTION, np.arange(5) / 10)
    saved = (tmp_path / "gt").rename(tmp_path / "saved")
    corners, sized = tmp_path / "corners.csv", cameras.pinhole()
    unsized = Rig.single(replace(sized.cameras[0].lens, size=None))
    _, path = solve(tmp_path, corners, unsized, saved_map=saved, closeup=corners, closeup_camera=sized)
    text = Page(path).text
    assert "The world frame is the saved map's." in text
    assert text.count("The image's size is not known") == 1
    assert "|closeup_cam0|pinhole|1920 x 1080" in text
