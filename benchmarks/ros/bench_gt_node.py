"""gt_node on one core with rendered-floor in real time, and the live map over a simulated hour."""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import Row, data_set
from benchmarks.harness.ros import cpu_seconds, require_ros, ros_environment

_HOUR_FPS = 5  # more than the map takes keyframes, so faster frames would not grow it further


def run() -> list[Row]:
    require_ros()
    return [*_real_time(), *_an_hour()]


def _raw_bag(data: Path, folder: Path) -> Path:
    """Like a camera's driver, the sender should not be busy decoding: the two cores may share their units."""
    from p365_capture import open_recording
    from p365_core.ros.messages import image_message
    from p365_core.ros.recorder import Recorder

    with Recorder(folder) as bag:
        for frame in open_recording(data / "main.mp4", data / "intrinsics").frames():
            stamp = frame.stamp + 10**9
            bag.write("/camera/image", image_message(frame.images[0], stamp, "camera"), stamp)
    return folder


def _real_time() -> list[Row]:
    from p365_capture.nodes.specs import player_spec
    from p365_core.ros.specs import running
    from p365_gt.nodes.specs import gt_spec

    data, cores = data_set("rendered-floor"), os.sched_getaffinity(0)
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "gt")
        node = gt_spec(data / "boards.yaml", output, camera=data / "intrinsics")
        player = player_spec(
            _raw_bag(data, Path(scratch, "bag")), camera=data / "intrinsics", wait_for="/p365/camera/image"
        )
        try:
            os.sched_setaffinity(0, {min(cores)})  # a child inherits it
            with running([node], Path(scratch), ros_environment()) as started:
                os.sched_setaffinity(0, cores - {min(cores)} or cores)
                with running([player], Path(scratch), ros_environment()) as playing:
                    while not Path(f"{output}.live").exists() and started["gt_node"].code is None:
                        time.sleep(0.01)
                    idle = cpu_seconds(started["gt_node"].pid)
                    playing["player"].wait(600)
                spent = cpu_seconds(started["gt_node"].pid) - idle
        finally:
            os.sched_setaffinity(0, cores)
        frames = json.loads((output / "summary.json").read_text())["frames"]
    return [
        Row("1080p at 30 fps on one core: frames taken, of 240", frames, at_least=240),
        Row("CPU a frame, with ROS", 1000 * spent / frames, "ms"),
        Row("share of the core", 30 * spent / frames, at_most=1),
    ]


def _an_hour() -> list[Row]:
    from p365_capture.simulation.cameras import pinhole
    from p365_capture.simulation.detections import simulate_detections
    from p365_capture.simulation.motion import walk
    from p365_capture.simulation.scene import default_boards, floor_scene
    from p365_gt.frontend.reading import sequence_from_detections
    from p365_gt.observations.indexing import run_offsets
    from p365_gt.pipeline.live.mapper import LiveMapper

    boards, rig = default_boards(), pinhole((1024, 576))
    scene, mapper = floor_scene(boards, 30), LiveMapper(rig, boards, None, True, 0.05)
    motion, costs, posed = walk(radius=0.85 * scene.reach, tilt=0.85), [], 0
    for minute in range(60):
        times = 60 * minute + np.arange(60 * _HOUR_FPS) / _HOUR_FPS
        take = sequence_from_detections(
            simulate_detections(scene, rig, motion, times, 0.2, minute), rig, boards
        )
        offsets, start = run_offsets(take.sightings.frames), time.process_time()
        for stamp, first, stop in zip(take.stamps.tolist(), offsets, offsets[1:], strict=False):
            posed += mapper.update(stamp, take.sightings[np.arange(first, stop)]).world_from_rig is not None
        costs.append((time.process_time() - start) / len(times))
    return [
        Row("a simulated hour: frames posed", posed, at_least=3600 * _HOUR_FPS),
        Row("map update in the first minute", 1000 * costs[0], "ms"),
        Row("map update in the last minute", 1000 * costs[-1], "ms"),
        Row("last minute / first minute", costs[-1] / costs[0], at_most=2),
        Row("keyframes", mapper.version),
    ]
