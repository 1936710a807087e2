"""eval_node as a process, fed over DDS."""

import json
import math
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseStamped,
    PoseWithCovariance,
    PoseWithCovarianceStamped,
    Quaternion,
)
from nav_msgs.msg import Odometry, Path
from p365_msgs.msg import Score
from sensor_msgs.msg import CameraInfo, Image

from p365_capture.rig import names
from p365_capture.simulation import zed_rig
from p365_core.formats.bags.reader import Bag
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.ros.messages import camera_info_message, header, image_message
from p365_core.ros.tf import Broadcaster, StaticBroadcaster
from p365_eval import evaluate
from p365_eval.nodes.specs import PATH, REFERENCE, SCORE, eval_spec
from support.kills import eval_node_loss
from support.scenes.eval_walks import FIGURES, MATRIX, estimate_of, rows_of, walk

SENDER = """
import sys, time, rclpy
from geometry_msgs.msg import PoseStamped
from p365_core.formats.trajectories import read_trajectory
from p365_core.ros.messages import header, pose_message
rclpy.init()
publisher = rclpy.create_node("slam").create_publisher(PoseStamped, "/slam", 1000)
while not publisher.get_subscription_count():
    time.sleep(0.05)
track = read_trajectory(sys.argv[1]).trajectory
for stamp, pose in zip(track.stamps, track.world_from_body):
    publisher.publish(PoseStamped(header=header(stamp, "map"), pose=pose_message(pose)))
time.sleep(600)
"""


def _pose(values):
    x, y, z, qx, qy, qz, qw = values
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))


def _stamped(rows, frame):
    return [PoseStamped(header=header(stamp, frame), pose=_pose(values)) for stamp, values in rows]


def _send(publisher, messages):
    for message in messages:
        publisher.publish(message)


def _score(ros, scores, condition, what):
    return ros.wait_until(lambda: next(filter(condition, scores[::-1]), None), what)


def _assert_same(folder, offline):
    written = json.loads((folder / "score.json").read_text())
    assert {name: written[name] for name in FIGURES} == pytest.approx({n: offline[n] for n in FIGURES}, 1e-6)


@pytest.fixture
def scene(tmp_path):
    (tmp_path / "camera.txt").write_text(MATRIX)
    np.save(tmp_path / "depth.npy", np.random.default_rng(0).uniform(1, 6, (40, 64)))
    return {"camera": tmp_path / "camera.txt", "image_size": "640x400", "depth": tmp_path / "depth.npy"}


def _offline(truth, estimate, scene, **more):
    return evaluate(truth, estimate, **(scene | {"image_size": (640, 400)}), **more).summary


def test_a_burst_is_scored_whole_though_finish_comes_at_once(ros, scene, tmp_path):
    truth = walk(5200, rate=200)
    estimate = estimate_of(truth)
    node = ros.start(eval_spec("/slam", tmp_path / "live", **scene))
    scores = ros.collect(SCORE, Score)
    idle = _score(ros, scores, lambda score: "nothing publishes /slam" in score.status, "the reason")
    assert idle.provisional and idle.estimate == "/slam" and math.isnan(idle.flow_auc)
    assert not ros.call("/eval_node/finish").success

    _send(ros.publisher("/slam", PoseStamped, depth=5200), _stamped(rows_of(estimate), "map"))
    _send(ros.publisher(REFERENCE, PoseStamped, depth=5200), _stamped(rows_of(truth), "p365_world"))
    assert ros.call("/eval_node/finish").success

    offline = _offline(truth, estimate, scene, output=tmp_path / "offline")
    _assert_same(tmp_path / "live", offline)
    assert {f.name for f in (tmp_path / "live").iterdir()} == {
        f.name for f in (tmp_path / "offline").iterdir()
    }
    final = _score(ros, scores, lambda score: not score.provisional, "the final score")
    assert [getattr(final, name) for name in FIGURES] == pytest.approx([offline[name] for name in FIGURES])
    assert ros.stop(node) == 0


def test_best_effort_publishers_of_a_reference_case(ros, data, tmp_path):
    case = data / "flow-auc" / "missing_scaled"
    files = case / "missing_scaled.gt_trajectory.txt", case / "estimate.txt"
    scene = {
        "camera": case / "missing_scaled.user_camera_mtx.npy",
        "depth": case / "missing_scaled.depth_frame_0.h5",
    }
    publishers = [ros.publisher(t, PoseStamped, 10, reliable=False, wait=False) for t in (REFERENCE, "/slam")]
    node = ros.start(eval_spec("/slam", tmp_path / "live", image_size="3840x2160", **scene))
    scores = ros.collect(SCORE, Score)
    ros.wait_until(lambda: scores and all(p.get_subscription_count() for p in publishers), "the node")
    for publisher, file in zip(publishers, files, strict=True):
        rows = [(round(row[0]) * SECOND, row[1:]) for row in np.loadtxt(file).tolist() if row[1] == row[1]]
        _send(publisher, _stamped(rows, "any"))

    offline = evaluate(*files, image_size=(3840, 2160), **scene).summary
    live = _score(ros, scores, lambda score: score.pairs == offline["pairs"], "all pairs")
    assert live.provisional and live.flow_auc == pytest.approx(offline["flow_auc"], abs=0.5)
    assert ros.stop(node) == 0
    _assert_same(tmp_path / "live", offline)


def test_a_killed_estimate_loses_coverage_and_sigint_writes_the_result(ros, scene, tmp_path):
    truth = walk(400)
    whole = estimate_of(truth)
    write_tum(tmp_path / "half.txt", Trajectory(whole.stamps[100:300], whole.world_from_body[100:300]))
    node = ros.start(eval_spec("/slam", tmp_path / "live", **scene))
    scores, messages = ros.collect(SCORE, Score), _stamped(rows_of(truth), "world")
    reference = ros.publisher(REFERENCE, PoseStamped, reliable=False)
    _send(reference, messages[:300])
    slam = ros.python(SENDER, tmp_path / "half.txt")
    _score(ros, scores, lambda score: score.pairs == 200, "the late estimate")
    ros.stop(slam, signal.SIGKILL)
    _send(reference, messages[300:])

    live = _score(ros, scores, lambda score: "/slam has" in score.status and score.coverage < 51, "silence")
    assert ros.stop(node) == 0
    offline = _offline(truth, tmp_path / "half.txt", scene)
    _assert_same(tmp_path / "live", offline)
    assert (live.coverage, live.flow_auc) == pytest.approx((50, offline["flow_auc"]), abs=0.5)
    _score(ros, scores, lambda score: not score.provisional, "the final score")


def test_odometry_path_and_tf_at_once_on_a_rig_with_the_older_names(ros, tmp_path):
    old, lens = names.ZED_BEFORE_5_1, zed_rig.rectified_lens((64, 40))
    base_from_left = poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], [-0.01, 0.06, 0.016])
    rig_from_base = zed_rig.RIG_FROM_LEFT @ poses.invert(base_from_left)
    truth = walk(60, rate=10)
    estimate = estimate_of(replace(truth, world_from_body=truth.world_from_body @ rig_from_base))
    sources = {"odom": "/odom", "path": "/trail", "tf": f"map->{names.ZED_BASE_FRAME}"}
    nodes = ros.start_all(
        replace(eval_spec(source, tmp_path / name, estimate_frame=frame), name=name)
        for (name, source), frame in zip(sources.items(), ("", names.ZED_BASE_FRAME, ""), strict=True)
    )
    scores, paths, tf = ros.collect(SCORE, Score), ros.collect(PATH, Path), Broadcaster(ros.node)
    kinds = {
        REFERENCE: PoseWithCovarianceStamped,
        "/odom": Odometry,
        "/trail": Path,
        old.left_info: CameraInfo,
        old.depth: Image,
    }
    out = {topic: ros.publisher(topic, kind, latched=True, wait=False) for topic, kind in kinds.items()}
    ros.wait_until(lambda: len({s.estimate for s in scores if "load" not in s.status}) == 3, "three nodes")
    for name in nodes:
        ros.wait_for_node(name)

    for stamped in _stamped(rows_of(truth), "p365_world"):
        content = PoseWithCovariance(pose=stamped.pose, covariance=1e-6 * np.eye(6).ravel())
        out[REFERENCE].publish(PoseWithCovarianceStamped(header=stamped.header, pose=content))
    trail = _stamped(rows_of(estimate), "odom")
    for stamped in trail:
        content = PoseWithCovariance(pose=stamped.pose)
        out["/odom"].publish(
            Odometry(header=stamped.header, child_frame_id=names.ZED_BASE_FRAME, pose=content)
        )
    _score(ros, scores, lambda s: "waiting for a fixed tf" in s.status and s.pairs == 60, "the missing tf")
    StaticBroadcaster(ros.node).send(
        [
            (names.RIG_FRAME, names.ZED_MOUNT_FRAME, zed_rig.RIG_FROM_LEFT),
            (names.ZED_BASE_FRAME, old.left_frame, base_from_left),
            ("map", "odom", poses.exp([0, 0, 1, 2, 0, 0])),
        ]
    )
    for stamp, pose in zip(estimate.stamps.tolist(), estimate.world_from_body, strict=True):
        tf.send(stamp, "odom", names.ZED_BASE_FRAME, pose)
    _send(out["/trail"], [Path(header=trail[0].header, poses=trail[:count]) for count in (30, 60)])
    out[old.left_info].publish(camera_info_message(lens, SECOND, old.left_frame))
    out[old.depth].publish(image_message(np.full((40, 64), 2500, np.uint16), SECOND, old.left_frame))

    frames = {"estimate_frame": rig_from_base, "camera_frame": zed_rig.RIG_FROM_LEFT}
    offline = evaluate(truth, estimate, camera=lens, depth=2.5, **frames).summary
    for name, source in sources.items():
        live = _score(ros, scores, lambda s: s.estimate == source and s.pairs == 60 and s.iof > 0, name)  # noqa: B023
        assert live.iof == pytest.approx(offline["iof"], 1e-4)
        assert ros.stop(nodes[name]) == 0
        _assert_same(tmp_path / name, offline)
        journal = tmp_path / f"{name}.poses"
        again = evaluate(f"{journal}:/reference", f"{journal}:/estimate")
        _assert_same(tmp_path / name, again.summary)
    own_error = json.loads((tmp_path / "odom" / "score.json").read_text())["reference_error"]
    assert own_error["rotation_rms_deg"] == pytest.approx(np.degrees(3e-6**0.5))
    path = ros.wait_until(lambda: next((path for path in paths if len(path.poses) == 60), None), "the path")
    end = path.poses[-1].pose.position
    assert path.header.frame_id == "p365_world"
    assert [end.x, end.y, end.z] == pytest.approx(truth.positions[-1], abs=0.05)


def test_advice_is_in_launch_syntax_and_can_be_followed_live_or_from_the_journal(ros, scene, tmp_path):
    truth = walk(600, rate=20)
    late = replace(estimate_of(truth, 0.001), stamps=truth.stamps + 120_000_000)
    offsets = {"partly": 0.08, "auto": "auto"}
    nodes = ros.start_all(
        replace(eval_spec("/slam", tmp_path / name, time_offset=offset, **scene), name=name)
        for name, offset in offsets.items()
    )
    for name in nodes:
        ros.wait_for_node(name)
    for topic, poses_sent in (("/slam", late), (REFERENCE, truth)):
        publisher = ros.publisher(topic, PoseStamped)
        ros.wait_until(lambda: publisher.get_subscription_count() == 2, "both nodes")  # noqa: B023
        _send(publisher, _stamped(rows_of(poses_sent), "world"))
    assert all(ros.call(f"/{name}/finish").success for name in nodes)
    assert [ros.stop(node) for node in nodes.values()] == [0, 0]
    advised = re.search(r"Pass time_offset:=(\S+), or auto", nodes["partly"].output)
    assert float(advised[1]) == pytest.approx(-0.12, abs=0.005)
    journal = tmp_path / "partly.poses"
    _assert_same(tmp_path / "partly", evaluate(journal, journal).summary)
    assert evaluate(journal, journal, time_offset="0").summary["time_offset"] == 0
    again = evaluate(journal, journal, time_offset="auto").summary
    assert again["time_offset"] == pytest.approx(-0.12, abs=0.005)
    _assert_same(tmp_path / "auto", again)


def test_each_run_has_a_score_and_a_journal_that_needs_no_flags(ros, scene, tmp_path):
    truth = walk(200, rate=20)
    estimate = estimate_of(truth, 0.001)
    restarted = poses.invert(estimate.world_from_body[100]) @ estimate.world_from_body
    options = {"align": "se3", "join_resets": True, "estimate_frame": "0 0 0.01 0 0 0 1"}
    node = ros.start(eval_spec("/slam", tmp_path / "live", **scene, **options))
    sides = [ros.publisher(topic, PoseStamped) for topic in (REFERENCE, "/slam")]
    after_reset = rows_of(replace(estimate, world_from_body=restarted))[100:]
    _send(sides[0], _stamped(rows_of(truth), "world"))
    _send(sides[1], _stamped(rows_of(estimate)[:100], "map") + _stamped(after_reset, "map1"))
    answer = ros.call("/eval_node/new_run")
    assert answer.success and "Scored 200 poses" in answer.message and "live.run2" in answer.message
    for side, sent in zip(sides, (truth, estimate), strict=True):
        _send(side, _stamped(rows_of(sent)[:80], "world"))
    assert "Scored 80 poses" in ros.call("/eval_node/new_run").message
    assert ros.stop(node) == 0 and not (tmp_path / "live.run3").exists()
    for name in ("live", "live.run2"):
        again = evaluate(*[tmp_path / f"{name}.poses"] * 2).summary
        _assert_same(tmp_path / name, again)
        assert again["scale"] == 1 and ("reset" in str(again["events"])) == (name == "live")


def test_a_journal_of_paths_holds_only_the_latest_also_after_a_kill(ros, tmp_path):
    truth, journal = walk(120, rate=20), tmp_path / "live.poses"
    node = ros.start(eval_spec("/trail", tmp_path / "live"))
    scores, trail = ros.collect(SCORE, Score), ros.publisher("/trail", Path)
    _send(ros.publisher(REFERENCE, PoseStamped), _stamped(rows_of(truth), "world"))
    for count in (30, 60, 90, 120):  # each moves every pose, as a loop closure does
        estimate = estimate_of(truth, 1 / count)
        stamped = _stamped(rows_of(estimate)[:count], "map")
        trail.publish(Path(header=stamped[0].header, poses=stamped))
        _score(ros, scores, lambda score: score.pairs == count, "the path")  # noqa: B023
    ros.stop(node, signal.SIGKILL)
    assert Bag(journal).topics["/estimate"].count == 1
    again, offline = evaluate(journal, journal).summary, evaluate(truth, estimate).summary
    assert (again["pairs"], again["ate_rmse"]) == (120, pytest.approx(offline["ate_rmse"]))


def test_the_finished_reference_counts_though_no_live_pose_has_come(ros, tmp_path):
    truth = walk(60)
    node = ros.start(eval_spec("/slam", tmp_path / "live", finished_reference=tmp_path / "gt"))
    scores = ros.collect(SCORE, Score)
    _send(ros.publisher("/slam", PoseStamped), _stamped(rows_of(estimate_of(truth)), "map"))
    _score(
        ros, scores, lambda score: "reference" in score.status and "/slam" not in score.status, "the poses"
    )
    (tmp_path / "gt").mkdir()
    write_tum(tmp_path / "gt/trajectory.txt", truth)
    (tmp_path / "gt/summary.json").write_text("{}")
    assert ros.stop(node) == 0 and "Scored 60 poses" in node.output


def test_a_kill_loses_at_most_a_second_of_the_journal(ros, tmp_path):
    assert eval_node_loss(ros, tmp_path / "score", [], 30, 2.0) <= 1


def test_a_new_map_and_a_new_world_of_the_reference_are_named(ros, tmp_path):
    truth = walk(300, rate=20)
    moved = replace(truth, world_from_body=poses.exp([0, 1, 0, 3, 0, 0]) @ truth.world_from_body)
    node = ros.start(eval_spec("/slam", tmp_path / "live"))
    estimate = _stamped(rows_of(estimate_of(truth, 0.001)), "map")
    _send(ros.publisher("/slam", PoseStamped), estimate[:280] + _stamped(rows_of(truth)[290:292], "map1"))
    restarted = rows_of(truth)[:100] + rows_of(moved)[120:270]
    _send(ros.publisher(REFERENCE, PoseStamped), _stamped(restarted, "p365_world"))
    assert ros.call("/eval_node/finish").success and ros.stop(node) == 0
    assert "reference's world changes" in node.output and "was reset once" in node.output
    assert Bag(tmp_path / "live.poses").topics["/estimate2"].count == 2


def test_the_options_of_the_command_are_parameters(ros, tmp_path):
    truth = walk(300, rate=20)
    options = {"protocol": "kitti", "align_first": 50, "time_range": "2:12", "rpe_delta": "1s,2m"}
    node = ros.start(eval_spec("/slam", tmp_path / "live", **options))
    _send(ros.publisher("/slam", PoseStamped), _stamped(rows_of(estimate_of(truth)), "map"))
    _send(ros.publisher(REFERENCE, PoseStamped), _stamped(rows_of(truth), "truth"))
    assert ros.call("/eval_node/finish").success and ros.stop(node) == 0
    written = json.loads((tmp_path / "live/score.json").read_text())
    offline = evaluate(truth, estimate_of(truth), **options).summary
    assert (written["pairs"], written["alignment"]["kind"], len(written["rpe_spans"])) == (201, "se3", 2)
    assert written["ate_rmse"] == pytest.approx(offline["ate_rmse"])


def test_a_missing_file_ends_the_node_with_one_message(ros, scene, tmp_path):
    node = ros.start(eval_spec("/slam", tmp_path / "live", **(scene | {"depth": tmp_path / "absent.h5"})))
    assert ros.wait_for_exit(node) == 2
    assert "absent.h5: there is no such file" in node.output


def test_a_folder_that_is_no_score_is_refused_and_kept(ros, scene, tmp_path):
    (tmp_path / "live").mkdir()
    (tmp_path / "live/score.json").write_text('{"tool": "other"}')
    node = ros.start(eval_spec("/slam", tmp_path / "live", **scene))
    assert ros.wait_for_exit(node) == 2
    assert "holds no earlier score.json" in node.output
    assert [path.read_text() for path in (tmp_path / "live").iterdir()] == ['{"tool": "other"}']
