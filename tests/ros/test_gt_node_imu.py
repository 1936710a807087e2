"""gt_node with an IMU, over real DDS."""

import json
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, Vector3
from p365_msgs.msg import Sightings
from sensor_msgs.msg import Image, Imu

from p365_capture.rig.names import IMAGE, IMU
from p365_capture.simulation.render import Renderer, Sensor
from p365_core import Rig
from p365_core.ros.messages import header, image_message, pose_of, stamp_of
from p365_gt.nodes.specs import gt_spec
from p365_gt.pipeline.results import names
from support.scenes.inertial_sites import simulated_imu
from support.scenes.sites import floor_site, pose_errors

EPOCH = 10**18


def test_a_covered_lens_is_bridged_live_and_in_the_result(ros, tmp_path):
    site = floor_site(count=5, seconds=7, fps=15)
    site = replace(site, rig=Rig.single(site.rig.cameras[0].lens.resized((960, 540))))
    _, boards, _, camera = site.describe(tmp_path)
    node = ros.start(gt_spec(boards, tmp_path / "gt", camera=camera, max_gap=1))
    live = ros.collect(names.POSE, PoseWithCovarianceStamped)
    answers = ros.collect(names.SIGHTINGS, Sightings)
    images, imu = ros.publisher(IMAGE, Image), ros.publisher(IMU, Imu)
    ros.wait_for_node("gt_node")
    samples, renderer = simulated_imu(site, rate=100), Renderer(site.scene, site.rig, Sensor())
    rows = list(zip(samples.stamps.tolist(), samples.gyro.tolist(), samples.force.tolist(), strict=True))
    for time in site.times:
        frame = renderer.render(site.motion, time)
        while rows[0][0] < frame.stamp + 0.1e9:
            stamp, *readings = rows.pop(0)
            rate, force = (Vector3(x=x, y=y, z=z) for x, y, z in readings)
            imu.publish(
                Imu(header=header(EPOCH + stamp, "imu"), angular_velocity=rate, linear_acceleration=force)
            )
        images.publish(image_message(frame.images[0] * (not 6 < time < 6.5), EPOCH + frame.stamp, "camera"))
        ros.wait_until(
            lambda frame=frame: answers and stamp_of(answers[-1]) == EPOCH + frame.stamp, "an answer"
        )

    ros.wait_for_count(live, len(site.times), "poses")
    assert ros.stop(node) == 0
    assert (
        pose_errors(site.motion(site.times), np.array([pose_of(each.pose.pose) for each in live]))[0].max()
        < 0.005
    )
    summary = json.loads((tmp_path / "gt" / "summary.json").read_text())
    assert (summary["sources"]["boards_imu"], summary["sources"]["imu"]) == (98, 7)
