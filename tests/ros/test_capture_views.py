"""views_node and relay_node, over real DDS."""

from array import array

import av
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from p365_capture.nodes.specs import relay_spec, views_spec
from p365_capture.recordings.feeds import join_images
from p365_capture.recordings.stream import Frame
from p365_capture.rig import names
from p365_capture.rig.mounts import write_mounts
from p365_capture.simulation import cameras, zed_rig
from p365_capture.views.renderer import ViewRenderer, parse_views
from p365_core.formats.calibration import write_rig
from p365_core.ros.messages import header, image_array, image_message, lens_of, stamp_of
from p365_core.ros.tf import Listener
from support.files.recording_files import EPOCH, alike, picture

STEP = 40_000_000


def report(ros, reports, name, **wanted):
    """The first status of that name which has these values."""

    def matches(status):
        return status.name == name and wanted.items() <= {v.key: v.value for v in status.values}.items()

    return ros.wait_until(lambda: next(filter(matches, (s for r in reports for s in r.status)), None), name)


def test_views_of_a_dual_fisheye_with_their_frames_and_diagnostics(ros, tmp_path):
    rig, texts = cameras.dual_fisheye((96, 96)), ["left:pan=-90,size=64x48", "down"]
    write_rig(tmp_path / "rig.yaml", rig)
    write_mounts(tmp_path / "mounts.yaml", {"p365_zed_left": zed_rig.RIG_FROM_LEFT})
    reports, tf = ros.collect("/diagnostics", DiagnosticArray), Listener(ros.node)
    images, infos = (
        ros.collect("/p365/views/left/image", Image),
        ros.collect("/p365/views/left/camera_info", CameraInfo),
    )
    node = ros.start(
        views_spec(tmp_path / "rig.yaml", views=" ".join(texts), mounts=tmp_path / "mounts.yaml")
    )
    name = f"views: {names.IMAGE}"
    assert report(ros, reports, name, messages="0").message == f"nothing publishes {names.IMAGE}"
    ros.wait_for_node("views")

    camera, frame = ros.publisher(names.IMAGE, Image), Frame(0, {k: picture(k, (96, 96)) for k in (0, 1)})
    for k in (0, 1, 2, 3, 6, 7, 8):
        camera.publish(image_message(join_images(frame, rig), EPOCH + k * STEP, names.RIG_FRAME))
    status = report(ros, reports, name, messages="7", dropped="2", nominal_hz="25.00", clock_jumps="0")
    assert status.level == DiagnosticStatus.WARN
    camera.publish(image_message(join_images(frame, rig), EPOCH, names.RIG_FRAME))
    assert report(ros, reports, name, clock_jumps="1").level == DiagnosticStatus.ERROR

    ros.wait_until(lambda: len(images) == len(infos) == 8, "every view")
    left, down = parse_views(texts, "views")
    assert np.array_equal(image_array(images[0]), ViewRenderer(rig, [left]).render(frame.images)[0])
    assert (stamp_of(images[4]), images[4].header.frame_id) == (EPOCH + 6 * STEP, "p365_view_left")
    assert lens_of(infos[0]) == left.lens
    assert np.allclose(ros.wait_for_transform(tf, "p365_rig", "p365_view_down"), down.rig_from_view)
    assert np.allclose(
        ros.wait_for_transform(tf, "p365_rig", "p365_camera_cam1"), rig.cameras[1].rig_from_camera
    )
    assert np.allclose(ros.wait_for_transform(tf, "p365_rig", "p365_zed_left"), zed_rig.RIG_FROM_LEFT)
    assert ros.stop(node) == 0


def test_a_view_is_rendered_only_for_a_subscriber(ros, tmp_path):
    """No lens looks backwards, which shows only once that view is rendered."""
    write_rig(tmp_path / "rig.yaml", cameras.pinhole((64, 48)))
    node = ros.start(views_spec(tmp_path / "rig.yaml", views=["back:pan=180,size=32x32"]))
    infos, camera = ros.collect("/p365/views/back/camera_info", CameraInfo), ros.publisher(names.IMAGE, Image)

    def send():
        camera.publish(image_message(picture(), EPOCH, names.RIG_FRAME))

    ros.wait_until(lambda: send() or len(infos) > 1, "camera_info")
    ros.collect("/p365/views/back/image", Image)
    ros.wait_until(lambda: send() or node.code is not None, "the node to render")
    assert ros.wait_for_exit(node) == 2 and "view back: no camera looks that way" in node.output


def test_the_relay_decodes_h264_from_the_next_key_frame_and_takes_a_best_effort_imu(ros):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 64, 48, "yuv420p"
    encoder.options = {"tune": "zerolatency", "x264-params": "keyint=5:scenecut=0", "crf": "10"}
    frames = [av.VideoFrame.from_ndarray(picture(k), format="gray") for k in range(12)]
    packets = [bytes(packet) for frame in frames for packet in encoder.encode(frame)]
    images, samples = ros.collect(names.IMAGE, Image), ros.collect(names.IMU, Imu)
    ros.start(relay_spec())
    camera = ros.publisher(names.INSTA360_IMAGE, CompressedImage)
    imu = ros.publisher(names.INSTA360_IMU, Imu, reliable=False)
    ros.wait_until(lambda: imu.publish(Imu(header=header(EPOCH, "imu_frame"))) or samples, "an IMU sample")
    for k in range(2, 12):
        stamped = header(EPOCH + k * STEP, "camera_frame")
        camera.publish(CompressedImage(header=stamped, format="h264", data=array("B", packets[k])))
    ros.wait_for_count(images, 7, "images")
    assert [stamp_of(image) for image in images] == [EPOCH + k * STEP for k in range(5, 12)]
    assert all(alike(image_array(image), picture(k)) for k, image in enumerate(images, 5))
