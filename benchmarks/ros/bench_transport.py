"""1920x1200 colour images from one process to another, with the Fast DDS profile and without it."""

import json
import os
import subprocess
import sys
import time
from typing import Any

from benchmarks.harness.measuring import ROOT, Row
from benchmarks.harness.ros import printed_figures, require_ros, ros_environment

FRAMES, RATE, SHAPE = 150, 30, (1200, 1920, 3)
_TIMEOUT_S = 60  # for the two processes to find each other


def run() -> list[Row]:
    require_ros()
    rows = []
    for name, reliable in (("best effort", False), ("reliable", True)):
        figures = _exchange(reliable, with_profile=True)
        rows += [
            Row(f"{name}: images that arrive, of {FRAMES}", figures["arrived"], at_least=FRAMES),
            Row(f"{name}: rate of sending", figures["rate"], "Hz", at_least=0.95 * RATE),
            Row(f"{name}: median delay", figures["delay"], "ms"),
        ]
    return [
        *rows,
        Row(
            "best effort without the profile: images that arrive",
            _exchange(False, with_profile=False)["arrived"],
        ),
    ]


def _exchange(reliable: bool, with_profile: bool) -> dict[str, float]:
    environment = ros_environment()
    if not with_profile:
        del environment["FASTRTPS_DEFAULT_PROFILES_FILE"]
    command = [sys.executable, "-m", __name__, f"/bench_{os.getpid()}", str(reliable)]
    options: dict[str, Any] = {"env": environment, "cwd": ROOT, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, "receive"], **options) as receiver:
        try:
            sent = subprocess.run([*command, "send"], check=True, **options).stdout
        finally:
            receiver.terminate()
        received = receiver.communicate()[0]
    return printed_figures(sent + received)


def _send(node: Any, topic: str, reliable: bool) -> None:
    import numpy as np
    from sensor_msgs.msg import Image

    from p365_core.ros.messages import image_message
    from p365_core.ros.node import stop
    from p365_core.ros.subscriptions import qos

    publisher = node.create_publisher(Image, topic, qos(reliable=reliable))
    pixels = np.random.default_rng(0).integers(0, 256, SHAPE, np.uint8)
    deadline = time.monotonic() + _TIMEOUT_S
    while not publisher.get_subscription_count() and time.monotonic() < deadline:
        time.sleep(0.05)
    time.sleep(1)  # for the subscriber to have found us too
    start = time.monotonic()
    for index in range(FRAMES):
        time.sleep(max(start + index / RATE - time.monotonic(), 0))
        publisher.publish(image_message(pixels, time.monotonic_ns(), "camera"))
    print(json.dumps({"rate": FRAMES / max(time.monotonic() - start, FRAMES / RATE)}))
    time.sleep(1)  # for the last images to be taken
    stop()


def _receive(node: Any, topic: str) -> None:
    import numpy as np
    from sensor_msgs.msg import Image

    from p365_core.ros.messages import image_array, stamp_of
    from p365_core.ros.subscriptions import Subscription

    delays = {}

    def take(message: Image) -> None:
        if image_array(message).shape == SHAPE:
            delays[stamp_of(message)] = (time.monotonic_ns() - stamp_of(message)) / 1e6

    def report() -> None:
        print(json.dumps({"arrived": len(delays), "delay": np.median(list(delays.values()) or np.nan)}))

    Subscription(node, topic, take, [Image])
    node.on_shutdown = report


def _main(topic: str, reliable: str, role: str) -> None:
    from rclpy.node import Node

    from p365_core.ros.node import run as run_node

    def make_node() -> Node:
        node = Node(role)
        if role == "send":
            _send(node, topic, reliable == "True")
        else:
            _receive(node, topic)
        return node

    run_node(make_node)


if __name__ == "__main__":
    _main(*sys.argv[1:])
