"""`p365 plan`, and whether a simulated take of its layout comes out as predicted."""

import json
import math

import cv2
import numpy as np
import pytest

from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import along_route
from p365_capture.simulation.scene import Placement, Scene
from p365_capture.site_plan import load_site_plan
from p365_capture.views.renderer import parse_views
from p365_core import InputError, Rig, UnsolvableError, poses
from p365_gt import ground_truth
from p365_gt.site.boards_pdf import PAPERS, largest_grid
from p365_gt.site.planning.floor import Floor
from p365_gt.site.planning.planner import PlanOptions, designs_for, plan_take, planned_walk
from p365_gt.site.planning.prediction import Prediction, pose_jacobians
from p365_gt.site.planning.search import covering
from support.scenes.sites import pose_errors, read_poses, rms

ROOM = "4x5"


@pytest.mark.parametrize("camera", ["equirect", "pinhole"])
def test_the_simulated_plan_poses_every_frame_with_the_predicted_error(p365, tmp_path, camera):
    plan, take = tmp_path / "plan", tmp_path / "take"
    summary = json.loads(p365("plan", "--room", ROOM, "--camera", camera, "-o", plan, "--json").stdout)
    assert summary["coverage"] == 100 and summary["meets_target"] and not summary["warnings"]
    assert (plan / "boards.pdf").read_bytes().count(b"/Type /Page\n") == summary["boards"]
    assert (plan / "placement.pdf").read_bytes().count(b"/Type /Page ") == 1
    assert cv2.imread(str(plan / "error_map.png")).std() > 10

    p365("simulate", "--plan", plan, "--detections", "--seed", 3, "-o", take)
    inputs = {"boards": plan / "boards.yaml", "camera": plan / "camera.yaml"}
    result, truth = ground_truth(take / "detections.csv", **inputs), read_poses(take / "truth.txt")[1]
    assert len(result.trajectory) == len(truth) == round(10 * summary["duration"])
    assert len(result.board_map.boards) == summary["boards"]
    assert 0.5 < rms(pose_errors(truth, result.trajectory.world_from_body)[0]) / summary["position_sigma"] < 2

    taped = ground_truth(take / "detections.csv", distances=take / "distances.csv", **inputs)
    assert taped.board_map.print_scale == pytest.approx(1, abs=0.003) and not taped.summary["warnings"]


def test_a_tighter_target_takes_more_boards():
    loose = plan_take(PlanOptions("equirect", ROOM))
    target = 0.9 * loose["error_budget"]["total"]
    tight = plan_take(PlanOptions("equirect", ROOM, target=target))
    assert tight["boards"] > loose["boards"] and tight["error_budget"]["total"] <= target


def test_a_board_gains_what_the_search_expects_of_it():
    candidates = designs_for(planned_walk(PlanOptions("equirect", ROOM)), "a4")[-1]
    before = Prediction(candidates, covering(candidates))
    gains = before.gains(*pose_jacobians(candidates)) * candidates.is_free(before.chosen)
    after = Prediction(candidates, np.append(before.chosen, gains.argmax()))
    old, new = (each.terms["noise"] ** 2 + each.terms["persistent"] ** 2 for each in (before, after))
    assert old - new == pytest.approx(gains.max(), rel=0.3)


def test_a_missed_target_is_answered_with_remedies_that_meet_it():
    options = {"camera": "equirect", "room": ROOM, "size": (1440, 720), "target": 0.0004}
    summary = plan_take(PlanOptions(**options))
    assert not summary["meets_target"] and summary["warning_codes"] == ["target_missed"]
    assert "--paper a2" in summary["warnings"][0]
    assert plan_take(PlanOptions(**options, paper="a2"))["meets_target"]


def test_no_board_can_be_read_in_the_slam_view(tmp_path):
    def markers_read(tilt_deg):
        (view,) = parse_views([f"zed:tilt={tilt_deg},fov=105,size=1920x1200"], "")
        plan = load_site_plan(tmp_path)
        scene = Scene(tuple(map(Placement, plan.boards, plan.world_from_board)))
        motion, duration = along_route(plan.route, plan.height, plan.tilt)
        seconds = np.arange(0, duration, 0.1)
        rig = Rig.single(view.lens)
        return len(
            simulate_detections(scene, rig, lambda times: motion(times) @ view.rig_from_view, seconds).markers
        )

    summary = plan_take(PlanOptions("equirect", ROOM), tmp_path)
    assert markers_read(summary["slam_view_tilt_deg"]) == 0 < markers_read(0)
    summary = plan_take(
        PlanOptions("equirect", ROOM, slam_view="zed:tilt=0,fov=105,size=1920x1200"), tmp_path
    )
    assert summary["slam_view_tilt_deg"] == 0 and markers_read(0) == 0


@pytest.fixture
def two_rooms(tmp_path):
    """8 by 5 m at 2 cm a pixel: a margin, and rooms of 4.5 and 2.3 m with a door at the top of their wall."""
    image = np.full((250, 400), 255, np.uint8)
    cv2.rectangle(image, (25, 25), (375, 225), 0, 5)
    cv2.line(image, (255, 70), (255, 225), 0, 5)
    cv2.imwrite(str(tmp_path / "floor.png"), image)
    return {"floorplan": tmp_path / "floor.png", "resolution": 0.02}


def test_a_floor_plan_keeps_route_boards_and_tapes_in_its_largest_room(two_rooms, tmp_path):
    summary = plan_take(PlanOptions("equirect", **two_rooms), tmp_path / "plan")
    points = np.vstack([summary["places"], load_site_plan(tmp_path / "plan").route])
    assert summary["coverage"] == 100
    assert (points > [0.6, 0.6]).all() and (points < [5.0, 4.4]).all()


def test_walls_hide_and_doors_do_not(two_rooms):
    floor = Floor.of_image(two_rooms["floorplan"], two_rooms["resolution"])
    starts, ends = np.array([[4.0, 2.0], [4.0, 4.0]]), np.array([[6.0, 2.0], [6.0, 4.0]])
    assert floor.are_in_sight(starts, ends).tolist() == [False, True]


def test_a_given_route_is_walked_and_may_not_cross_a_wall(two_rooms, tmp_path):
    route = tmp_path / "route.txt"
    route.write_text("y,x\n4,2\n4,6.3\n2,6.3\n")
    summary = plan_take(PlanOptions("equirect", route=route, **two_rooms))
    assert summary["route_length"] == pytest.approx(6.3, abs=0.1) and summary["coverage"] == 100
    assert not summary["warnings"]
    route.write_text("2 2\n6.3 2\n")
    with pytest.raises(InputError, match=r"meets a wall between \(2, 2\) and \(6.3, 2\)"):
        plan_take(PlanOptions("equirect", route=route, **two_rooms))


def test_a_walk_follows_its_route_facing_forwards():
    motion, duration = along_route(np.array([[0.0, 0], [5, 0], [5, 5]]), 1.3, math.radians(40))
    walked = motion(np.array([0.25, 0.75]) * duration)
    np.testing.assert_allclose(walked[:, :3, 3], [[2.7, 0, 1.3], [5, 2.3, 1.3]], atol=0.4)
    expected = poses.rotation_from_vector([[0, 0, 0], [0, 0, np.pi / 2]]) @ [0.766, 0, -0.643]
    np.testing.assert_allclose(walked[:, :3, 2], expected, atol=0.25)


@pytest.mark.parametrize("paper", PAPERS)
def test_a_grid_fills_its_paper(paper):
    assert 0.8 < (np.divide(largest_grid(3, 4, paper).size, PAPERS[paper]) * 1000).max() < 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs one floor"),
        ({"room": "6 by 8"}, "not a room's size"),
        ({"room": "1x1"}, "too small"),
        ({"room": "600x800"}, "600 by 800 m"),
        ({"room": ROOM, "paper": "a5"}, "unknown"),
        ({"room": ROOM, "target": 2.0}, "out of range"),
        ({"room": ROOM, "height": math.nan}, "out of range"),
        ({"floorplan": "floor.png"}, "--resolution"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        plan_take(PlanOptions("equirect", **options))


def test_a_camera_that_reads_nothing_is_refused():
    with pytest.raises(UnsolvableError, match="No board beside this route"):
        plan_take(PlanOptions("pinhole", ROOM, tilt=-60.0))
