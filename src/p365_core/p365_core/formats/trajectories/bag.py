"""The poses of a bag's topic, by header stamp."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.bags.reader import Bag, Topic, header_stamp
from p365_core.formats.trajectories.messages import Samples, frame_name
from p365_core.formats.trajectories.tf import Tree
from p365_core.formats.trajectories.track import Track
from p365_core.runtime.errors import InputError

_PATH = "nav_msgs/msg/Path"
_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
    _PATH,
)


def read_bag(path: Path, choice: str) -> Track:
    """`choice` is a topic, `PARENT->CHILD`, or empty where the bag leaves no doubt."""
    bag = Bag(path)
    if "->" in choice:
        parent, _, child = choice.partition("->")
        return Tree(bag).track(frame_name(parent), frame_name(child))
    topics = [topic for topic in bag.topics.values() if topic.type in _TYPES and topic.count]
    chosen = [topic for topic in topics if not choice or topic.name.strip("/") == choice.strip("/")]
    if len(chosen) == 1:
        return _read_topic(bag, chosen[0])
    tree = Tree(bag)
    if not choice and not topics and len(tree.moving) == 1:
        return tree.track(*tree.moving[0])
    raise _no_choice(bag, choice, [topic.name for topic in topics] + [f"{a}->{b}" for a, b in tree.moving])


def _no_choice(bag: Bag, choice: str, options: list[str]) -> InputError:
    named = [topic for topic in bag.topics.values() if choice and topic.name.strip("/") == choice.strip("/")]
    if named:
        cause = f"{choice} holds {named[0].type if named[0].count else 'no'} messages"
    elif choice:
        cause = f"this bag has no topic {choice}"
    else:
        cause = f"this bag holds {'several trajectories' if options else 'no poses'}"
    if not options:
        return InputError.at(bag.path, cause, "Record PoseStamped, Odometry, Path or /tf.")
    return InputError.at(
        bag.path, cause, f"Choose from {', '.join(options)}, as in '{bag.path}:{options[0]}'."
    )


def _read_topic(bag: Bag, topic: Topic) -> Track:
    samples, covariances, frames = Samples(f"{bag.path}:{topic.name}"), [], set()
    for world, content in _stamped_poses(bag, topic):
        frames.add((frame_name(world), frame_name(getattr(content, "child_frame_id", ""))))
        if hasattr(content, "transform"):
            samples.add(header_stamp(content), content.transform.translation, content.transform.rotation)
            continue
        pose = content.pose
        if hasattr(pose, "covariance"):
            covariances.append(np.array(pose.covariance, float).reshape(6, 6))
            pose = pose.pose
        samples.add(header_stamp(content), pose.position, pose.orientation)
    worlds, bodies = (sorted({pair[side] for pair in frames} - {""}) for side in (0, 1))
    for names in (worlds, bodies):
        if len(names) > 1:
            cause = f"its poses are of several frames ({', '.join(names)})"
            raise InputError.at(samples.source, cause, "Choose a tf pair, or record one frame to a topic.")
    track = samples.track(np.array(covariances) if covariances else None)
    return replace(track, world_frame=next(iter(worlds), None), body_frame=next(iter(bodies), None))


def _stamped_poses(bag: Bag, topic: Topic) -> Iterator[tuple[str, Any]]:
    """Each pose with the frame that it is in."""
    if topic.type != _PATH:
        for message in bag.messages([topic.name]):
            content = message.decode()
            yield content.header.frame_id, content
        return
    (last,) = deque(bag.messages([topic.name]), 1)  # each Path holds the whole trajectory so far
    path = last.decode()
    if not path.poses:
        raise InputError.at(bag.path, "the last Path has no poses", "Choose another topic.", topic.name)
    for stamped in path.poses:
        yield path.header.frame_id or stamped.header.frame_id, stamped
