"""Runs five processes: a simulated rig, views, the GT node, stereo odometry and its scorer."""

import os
import sys
import time
from pathlib import Path

import rclpy
from p365_msgs.msg import Score
from sensor_msgs.msg import Image
from truth import print_error

from p365_capture.nodes.specs import sim_spec, views_spec
from p365_capture.rig import names
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_core.ros.specs import NodeSpec, Process, running
from p365_core.ros.subscriptions import qos
from p365_eval.nodes.specs import ODOMETRY, SCORE, eval_spec, odometry_spec
from p365_gt.nodes.specs import gt_spec
from p365_gt.pipeline.results.names import SIGHTINGS

_WIDTH, _HEIGHT, _FPS, _SECONDS = 2400, 1200, 10, 4


def _specs(folder: Path) -> list[NodeSpec]:
    """The simulator waits for the other nodes, so a slow machine takes longer and loses nothing."""
    walk = folder / "walk"
    SimulatedRig(RigSettings(size=(_WIDTH, _HEIGHT), fps=_FPS, duration=_SECONDS)).write(walk)
    pacing = {"rate": 0, "pace_topic": [SIGHTINGS, ODOMETRY], "wait_for": [names.ZED_SINCE_5_1.depth]}
    return [
        sim_spec(size=f"{_WIDTH}x{_HEIGHT}", fps=_FPS, duration=_SECONDS, **pacing),
        views_spec(walk / "camera.yaml", views=["user:size=640x360"]),
        odometry_spec(),
        gt_spec(
            walk / "boards.yaml", folder / "gt", camera=walk / "camera.yaml", lossless=True, resume=False
        ),
        eval_spec(ODOMETRY, folder / "score"),
    ]


class _Watcher:
    """Prints the score as it changes, and asks for the user view so that it is rendered."""

    def __init__(self) -> None:
        self.node, self._last = rclpy.create_node("demo"), ""
        self.has_final_score = False
        self.node.create_subscription(Score, SCORE, self._on_score, qos())
        self.node.create_subscription(Image, names.view_topic("user"), lambda _: None, qos(reliable=False))

    def _on_score(self, score: Score) -> None:
        line = score.status.partition(":")[0].partition(";")[0]
        if score.flow_auc >= 0:
            self.has_final_score = not score.provisional
            kind = "live " if score.provisional else "final"
            figures = f"Flow AUC {score.flow_auc:.2f}, ATE {1000 * score.ate_rmse:.1f} mm"
            line = f"{kind} {score.pairs:3d} poses: {figures}"
        if line != self._last:
            print(f"  {line}", flush=True)
        self._last = line


def _check(processes: dict[str, Process]) -> None:
    for name, process in processes.items():
        if process.code:
            sys.exit(f"{process.output}\nerror: the node {name} ended with code {process.code}.")


def main(folder: Path) -> None:
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": str(1 + os.getpid() % 101)}
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    print("Scoring stereo odometry, live, against ground truth from a simulated 360 camera.", flush=True)
    rclpy.init()
    watcher = _Watcher()
    with running(_specs(folder), folder / "logs") as processes:
        while processes["sim"].code is None:
            rclpy.spin_once(watcher.node, timeout_sec=0.2)
            _check(processes)
    _check(processes)
    deadline = time.monotonic() + 10
    while not watcher.has_final_score and time.monotonic() < deadline:
        rclpy.spin_once(watcher.node, timeout_sec=0.02)
    rclpy.shutdown()
    print_error(folder / "walk/truth.txt", folder / "gt")
    print(f"Score report:        {folder / 'score/report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
