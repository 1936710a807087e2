"""Killing the recorder, gt_node and eval_node while frames come in real time, and measuring what that costs.

Frame k has the stamp k + 1 periods. The loss is the time from sending the first frame that is not on the disk
to the kill.
"""

import signal
import time
from functools import partial

from p365_capture.nodes.specs import record_spec
from p365_capture.rig.names import IMAGE
from p365_core.formats.bags.reader import Bag, header_stamp
from p365_core.geometry.stamps import SECOND
from p365_eval.nodes.specs import REFERENCE, eval_spec
from p365_gt.frontend.journal import read_journal
from p365_gt.nodes.specs import gt_spec
from p365_gt.pipeline.results.names import SIGHTINGS


def recorder_loss(ros, folder, pictures, fps, seconds, storage):
    """The seconds lost when record_node is killed `seconds` into a take."""
    from sensor_msgs.msg import Image

    node = ros.start(record_spec(output=folder, storage=storage))
    camera = ros.publisher(IMAGE, Image)
    ros.wait_for_node("record")
    ages = _send_then_kill(ros, node, partial(_send, camera, pictures, fps), fps, seconds)
    return _loss(ages, [header_stamp(each.decode()) for each in Bag(folder).messages([IMAGE])], fps)


def gt_node_loss(ros, folder, pictures, fps, seconds, boards, camera_file):
    """The seconds lost when gt_node is killed `seconds` after it has taken its first two frames."""
    from p365_msgs.msg import Sightings
    from sensor_msgs.msg import Image

    node, answers = ros.start(gt_spec(boards, folder, camera=camera_file)), ros.collect(SIGHTINGS, Sightings)
    camera = ros.publisher(IMAGE, Image)
    ros.wait_for_node("gt_node")
    for index in (0, 1):  # these load the compiled code
        _send(camera, pictures, fps, index)
    ros.wait_for_count(answers, 2)
    ages = _send_then_kill(ros, node, partial(_send, camera, pictures, fps), fps, seconds, first=2)
    return _loss(ages, read_journal(folder.with_suffix(".live") / "sightings.bin").stamps.tolist(), fps)


def eval_node_loss(ros, folder, _pictures, fps, seconds):
    """The seconds lost, on the worse side, when eval_node is killed `seconds` into a run."""
    from geometry_msgs.msg import PoseStamped

    from p365_core.ros.messages import header

    node = ros.start(eval_spec("/slam", folder))
    sides = [ros.publisher(topic, PoseStamped) for topic in (REFERENCE, "/slam")]
    ros.wait_for_node("eval_node")

    def send(index):
        message = PoseStamped(header=header((index + 1) * (SECOND // fps), "world"))
        message.pose.position.x, message.pose.position.y = index / fps, (index / fps) ** 2
        for side in sides:
            side.publish(message)

    ages, bag = _send_then_kill(ros, node, send, fps, seconds), Bag(folder.with_suffix(".poses"))
    kept = ([header_stamp(each.decode()) for each in bag.messages([t])] for t in ("/reference", "/estimate"))
    return max(_loss(ages, stamps, fps) for stamps in kept)


def _send(camera, pictures, fps, index):
    """The pictures play forwards and backwards, so that the motion has no cut."""
    from p365_core.ros.messages import image_message

    picture = [*pictures, *pictures[::-1]][index % (2 * len(pictures))]
    camera.publish(image_message(picture, (index + 1) * (SECOND // fps), "camera"))


def _send_then_kill(ros, node, send, fps, seconds, first=0):
    """Returns each frame's age at the kill, by its index."""
    start, sent = time.monotonic(), {}
    while (due := len(sent) / fps) < seconds:
        time.sleep(max(start + due - time.monotonic(), 0))
        sent[index := first + len(sent)] = time.monotonic()
        send(index)
    time.sleep(max(start + seconds - time.monotonic(), 0))
    killed = time.monotonic()
    ros.stop(node, signal.SIGKILL)
    return {index: killed - moment for index, moment in sent.items()}


def _loss(ages, stamps, fps):
    kept = {stamp // (SECOND // fps) - 1 for stamp in stamps}
    return max((age for index, age in ages.items() if index not in kept), default=0.0)
