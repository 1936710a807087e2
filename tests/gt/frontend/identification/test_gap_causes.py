"""Each frame without a board gets its true cause."""

import csv

import cv2
import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.scene import default_boards
from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.calibration import load_rig
from p365_gt import ground_truth
from p365_gt.frontend.identification.gap_causes import gap_causes
from p365_gt.observations.appearance import SETTINGS, AppearanceSampler, GapCause
from p365_gt.observations.sightings import Sightings
from support.files.recording_files import write_video
from support.report_pages import Page
from support.spoiled_takes import covered, panned, shrunk, simulated_frames, spoil, tracked

CAUSES = "dark", "bright", "blurred", "covered", "too_far", "out_of_view"
RIG, BOARDS = cameras.pinhole((800, 450)), default_boards()


def causes_of(frames, rig=RIG, boards=BOARDS):
    return [GapCause(each).name.lower() for each in gap_causes(tracked(frames, rig, boards), boards) if each]


def sighting(camera):
    return Sightings.unfitted(np.zeros((4, 4)), np.array([4]), np.array([1]), np.array([[0, camera, 0]]))


@pytest.fixture(scope="module")
def sound():
    return simulated_frames(RIG, "dark", count=0)[0][0]


@pytest.mark.parametrize("cause", CAUSES)
def test_a_simulated_fault_is_named(cause):
    assert set(causes_of(simulated_frames(RIG, cause, count=10))) == {cause}


@pytest.mark.parametrize("cause", CAUSES)
def test_a_fault_in_real_video_is_named(data, cause):
    folder, rng = data / "tag-carpet", np.random.default_rng(0)
    images = [cv2.imread(str(path), 0) for path in sorted(folder.glob("square/images/*"))[:13]]
    room = cv2.imread(str(min(data.glob("zed/*.png"))), 0)[:576, :576]
    faults = {
        "too_far": lambda image, amount: shrunk(image, 12**amount, rng),
        "out_of_view": lambda image, amount: panned(image, room, 2 * amount, 364),
    }
    fault = faults.get(cause, lambda image, amount: spoil(image, cause, amount, rng))
    frames = [{0: fault(image, index / 12) if index else image} for index, image in enumerate(images)]
    rig, boards = load_rig(folder / "camera.yaml"), load_boards(folder / "boards.yaml")
    assert set(causes_of(frames, rig, boards)) == {cause}


def test_boards_at_the_rim_of_one_fisheye_do_not_leave_the_view_of_a_pair():
    rig = cameras.dual_fisheye((1100, 1100))
    assert set(causes_of(simulated_frames(rig, "too_far", seed=3, count=12)[:3], rig)) == {"too_far"}


def test_a_hand_over_most_of_the_lens_is_a_cover(sound):
    hidden = np.vstack([sound[:50], covered(sound[50:], 50, np.random.default_rng(0))])
    assert causes_of([{0: sound}, {0: hidden}]) == ["covered"]


def test_without_any_board_only_a_fault_of_the_image_is_named(sound):
    assert causes_of([{0: sound[:, ::-1].copy()}, {0: 0 * sound}]) == ["dark"]


def test_a_rig_is_judged_inside_the_circle_of_the_camera_that_saw_the_boards(sound):
    lenses = [camera.lens for camera in cameras.dual_fisheye((450, 450)).cameras]
    sampler, scene = AppearanceSampler(lenses, [(0, 255)] * 2), sound[:, :450]
    sampler.offer({0: scene, 1: scene}, sighting(1))
    sampler.offer({0: scene, 1: cv2.circle(0 * scene, (225, 225), 225, 90, -1)}, Sightings.empty())
    sampler.offer({0: 0 * scene}, Sightings.empty())
    assert sampler.build().image_causes().tolist() == [GapCause.NONE, GapCause.COVERED, GapCause.DARK]


def test_frames_with_boards_are_sampled_and_thumbnails_are_bounded():
    sampler = AppearanceSampler([RIG.cameras[0].lens], [(0, 255)], first=10)
    black = np.zeros((9, 16), np.uint8)
    for has_board in [True] * 60 + [False] * 5 + [True, False] * 20:
        sampler.offer({0: black}, sighting(0) if has_board else Sightings.empty())
    appearance = sampler.build()
    assert appearance.frames[appearance.has_board].tolist() == [20, 50]
    assert len(appearance.thumbnails) == SETTINGS.thumbnails_per_cause
    assert 63 in appearance.thumbnails  # of the longest gap


@pytest.mark.parametrize("max_gap", [0.0, 0.5])
def test_the_table_the_warnings_and_the_report_give_the_cause(sound, tmp_path, max_gap):
    images = [sound] * 4 + [0 * sound] * 2 + [sound] * 4 + [0 * sound + 255] + [sound] * 4
    write_boards(tmp_path / "boards.yaml", BOARDS)
    video = write_video(tmp_path / "walk.mp4", images, crf="10", preset="ultrafast")
    output = tmp_path / "gt"
    result = ground_truth(video, boards=tmp_path / "boards.yaml", camera=RIG, output=output, max_gap=max_gap)

    rows = list(csv.reader((output / "frames.csv").read_text().splitlines()))
    assert [row[-1] for row in rows] == ["cause", *[""] * 4, "dark", "dark", *[""] * 4, "bright", *[""] * 4]
    warnings = " ".join(result.summary["warnings"])
    left_out = "No pose for 2 of 15 frames, the first at 0.16 s: the image is too dark. Add light"
    assert ("(2 too dark, 1 overexposed), and are interpolated" if max_gap else left_out) in warnings
    assert "lay more" not in warnings
    page = Page(output / "report.html")
    assert "Too dark|2|0.16 s to 0.20 s|0.20 s|The image is too dark. Add light" in page.text
    assert len(page.of_class("thumbnail")) == 2
    (chart,) = (chart for chart in page.charts if "Brightness" in str(chart["layout"]))
    plotted = {value for trace in chart["data"] if trace.get("yaxis") == "y3" for value in trace["y"]}
    levels = sorted(plotted - {None})
    assert [levels[0], levels[-1]] == pytest.approx([0, 100], abs=0.1)  # the video stores 16 and 235
