"""eval_node at 200 Hz, and the cost of its update after a simulated hour."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.measuring import ROOT, Row
from benchmarks.harness.ros import cpu_seconds, printed_figures, require_ros, ros_environment
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND

RATE, SECONDS = 200, 20
_TICK = RATE // 2  # poses between updates
_TIMEOUT_S = 120


def run() -> list[Row]:
    require_ros()
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "camera.txt").write_text("740 0 959.5\n0 740 599.5\n0 0 1\n")
        np.save(Path(name) / "depth.npy", np.random.default_rng(0).gamma(6, 0.5, (100, 100)))
        return [*_node(Path(name)), *_hour(Path(name))]


def _walk(start: int, count: int) -> list[tuple[int, list[float], list[float]]]:
    """Each stamp, with the truth and a noisy estimate as x y z qx qy qz qw."""
    stamps = SECOND + np.arange(start, start + count) * (SECOND // RATE)
    waves = np.sin(np.outer(stamps / SECOND, [0.31, 0.53, 0.71, 0.4, 0.9, 0.23]))
    truth = poses.compose(poses.rotation_from_vector(0.5 * waves[:, :3]), 2 * waves[:, 3:])
    estimate = truth @ poses.exp(np.random.default_rng(start).normal(0, 0.01, (count, 6)))
    return list(zip(stamps.tolist(), _values(truth), _values(estimate), strict=True))


def _values(world_from_body: Floats) -> Any:
    return np.hstack([world_from_body[:, :3, 3], poses.quaternion_from_rotation(world_from_body)]).tolist()


def _hour(folder: Path) -> list[Row]:
    from p365_eval.inputs.rig_frames import BodyResolver
    from p365_eval.live import streams
    from p365_eval.nodes.scorer import LiveScene, Scorer

    scene = LiveScene(str(folder / "camera.txt"), (1920, 1200), str(folder / "depth.npy"))
    scene.load()
    young, old = (Scorer(scene, BodyResolver(), folder / "unwritten") for _ in range(2))

    def tick(scorer: Scorer, start: int, count: int) -> float:
        """The CPU time of taking the poses and of the update."""
        rows, began = _walk(start, count), time.thread_time()
        for stamp, truth, estimate in rows:
            scorer.runs.add_reference(streams.PoseSample(stamp, truth))
            scorer.runs.add_estimate(streams.PoseSample(stamp, estimate))
        scorer.update()
        return 1000 * (time.thread_time() - began)

    minute, hour = 60 * RATE, 3600 * RATE
    for start in range(0, hour, minute):
        tick(old, start, minute)
    # In turns, so that a change in the machine's load falls on both.
    times = [(tick(young, start, _TICK), tick(old, hour + start, _TICK)) for start in range(0, minute, _TICK)]
    first, last = np.median(times, axis=0)
    return [
        Row("update in the first minute", float(first), "ms"),
        Row("update after an hour", float(last), "ms"),
        Row("update after an hour, against the first minute", float(last / first), "x", at_most=2),
        Row("pairs after an hour", len(old.pairing), at_least=hour + minute),
    ]


def _node(folder: Path) -> list[Row]:
    environment = ros_environment() | {"ROS_LOG_DIR": str(folder)}
    command = [sys.executable, "-m", __name__, str(folder)]
    printed = subprocess.run(command, env=environment, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    figures = printed_figures(printed)
    return [
        Row("rate of sending, on each of both topics", figures["rate"], "Hz", at_least=0.95 * RATE),
        Row(f"poses paired, of {RATE * SECONDS}", figures["pairs"], at_least=RATE * SECONDS),
        Row("greatest age of a score's last pose", figures["age"], "s", at_most=1),
        Row("longest time between scores", figures["gap"], "s", at_most=1),
        Row("eval_node's share of one core", figures["cpu"], "%", at_most=100),
    ]


def _drive(node: Any, pid: int) -> dict[str, float]:
    """Send best effort and in real time, so that nothing is sent twice or held back."""
    import rclpy
    from geometry_msgs.msg import PoseStamped
    from p365_msgs.msg import Score

    from p365_core.geometry.poses import from_values
    from p365_core.ros.messages import header, pose_message, stamp_of
    from p365_core.ros.subscriptions import qos
    from p365_eval.nodes.specs import REFERENCE, SCORE

    scores: list[tuple[float, Any]] = []
    node.create_subscription(Score, SCORE, lambda score: scores.append((time.monotonic(), score)), qos())
    publishers = [node.create_publisher(PoseStamped, t, qos(reliable=False)) for t in (REFERENCE, "/slam")]
    messages = [
        [PoseStamped(header=header(stamp, "world"), pose=pose_message(from_values(v))) for v in both]
        for stamp, *both in _walk(0, RATE * SECONDS)
    ]

    def spin(seconds: float, done: Any = bool) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0 and not done():
            rclpy.spin_once(node, timeout_sec=min(left, 0.1))

    spin(_TIMEOUT_S, lambda: scores and "sent nothing" in scores[-1][1].status)
    spin(1)
    scores.clear()
    start, cpu = time.monotonic(), cpu_seconds(pid)
    for index, pair in enumerate(messages):
        spin(start + index / RATE - time.monotonic())
        for publisher, message in zip(publishers, pair, strict=True):
            publisher.publish(message)
    took, cpu = time.monotonic() - start, cpu_seconds(pid) - cpu
    age = max(when - start - (stamp_of(score) / SECOND - 1) for when, score in scores if score.pairs)
    spin(10, lambda: scores[-1][1].pairs == len(messages))
    gap = float(np.diff([when for when, _ in scores]).max())
    return {
        "rate": len(messages) / took,
        "pairs": scores[-1][1].pairs,
        "age": age,
        "gap": gap,
        "cpu": 100 * cpu / took,
    }


def _main(folder: Path) -> None:
    import rclpy

    from p365_core.ros.specs import running
    from p365_eval.nodes.specs import eval_spec

    scene = {"camera": folder / "camera.txt", "image_size": "1920x1200", "depth": folder / "depth.npy"}
    rclpy.init()
    with running([eval_spec("/slam", folder / "node", False, **scene)], logs=folder) as processes:
        print(json.dumps(_drive(rclpy.create_node("sender"), processes["eval_node"].pid)))
    rclpy.shutdown()


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
