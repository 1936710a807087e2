"""player_node, over real DDS."""

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import CameraInfo, Image

from p365_capture import names
from p365_capture.nodes.specs import player_spec
from p365_capture.recordings import open_recording
from p365_capture.simulation import cameras
from p365_capture.video_writer import VideoWriter
from p365_core.formats.calibration import write_rig
from p365_core.ros.images import image_array
from p365_core.ros.messages import lens_of, stamp_of

STEP = 40_000_000


def video(path, count, size=(64, 48)):
    with VideoWriter(path, size, 25) as writer:
        for k in range(count):
            writer.write(np.full(size[::-1], 20 + 5 * k, np.uint8), k * STEP)
    return path


def test_a_paced_video_stays_just_ahead_of_the_answers_and_waits_for_the_last(ros, tmp_path):
    path, rig = video(tmp_path / "walk.mp4", 12), cameras.pinhole((64, 48))
    write_rig(tmp_path / "camera.yaml", rig)
    player = ros.start(player_spec(path, camera=tmp_path / "camera.yaml", rate=0, pace_topic="/answer"))
    answers = ros.publisher("/answer", PoseStamped)
    infos, images = ros.collect(names.CAMERA_INFO, CameraInfo), ros.collect(names.IMAGE, Image)
    for k in range(12):
        ros.wait_until(lambda k=k: len(images) >= min(k + 3, 12), "the next frame")
        assert len(images) <= max(k + 3, 8) and player.code is None
        answers.publish(PoseStamped(header=images[k].header))
    assert ros.wait_for_exit(player) == 0
    frames = list(open_recording(path, rig).frames())
    assert [stamp_of(m) for m in images] == [frame.stamp for frame in frames]
    assert all(np.array_equal(image_array(m), f.images[0]) for m, f in zip(images, frames, strict=True))
    assert lens_of(infos[0]) == rig.cameras[0].lens
