"""A trajectory in a ROS bag, by header stamp: a topic of poses, or one tf frame relative to another."""

from array import array
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from p365_core.formats.bags.reader import TF_TYPES, Bag, Topic, header_stamp, pose_values
from p365_core.formats.trajectories.track import (
    Track,
    assemble_track,
    lacks_orientations,
    rotations_from_quaternions,
)
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory, can_interpolate, interpolate, select
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

MAX_TF_GAP_NS = 10 * SECOND  # what tf2's buffer holds by default
MAX_SECOND_STAMP_NS = 10 * SECOND  # a first stamp of zero is a real time only if the next comes sooner

_PATH_TYPE, _POINT_TYPE = "nav_msgs/msg/Path", "geometry_msgs/msg/PointStamped"
_POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
    _PATH_TYPE,
)

_Link = tuple[str, str]  # a parent frame and its child


def frame_name(text: str) -> str:
    """Return a tf frame's name without spaces or ROS 1's leading slash."""
    return text.strip().lstrip("/")


def read_bag(path: Path, choice: str) -> Track:
    """Read `TOPIC`, `PARENT->CHILD` or `TF_TOPIC:PARENT->CHILD`. Empty will do if there is only one."""
    bag = Bag(path)
    name, _, pair = choice.rpartition(":") if "->" in choice else (choice, "", "")
    tf_topics = _topics(bag, TF_TYPES, name) if name else []
    if pair and (tf_topics or not name):
        parent, _, child = pair.partition("->")
        return _TfTree(bag, *tf_topics).track(frame_name(parent), frame_name(child))
    topics, points = _topics(bag, _POSE_TYPES), _topics(bag, [_POINT_TYPE])
    chosen = _topics(bag, [*_POSE_TYPES, _POINT_TYPE], name) if name else topics
    if len(chosen) == 1 and not pair:
        return _read_topic(bag, chosen[0])
    tree = _TfTree(bag, *tf_topics)
    if (tf_topics or not (choice or topics)) and len(tree.moving) == 1:
        return tree.track(*tree.moving[0])
    if not (choice or topics or tree.moving) and len(points) == 1:  # last, as it may be a click in RViz
        return _read_topic(bag, points[0])
    links = [f"{name}:" * bool(tf_topics) + f"{parent}->{child}" for parent, child in tree.moving]
    raise _choice_error(bag, name, links if tf_topics else [each.name for each in topics + points] + links)


def _topics(bag: Bag, types: Sequence[str], name: str = "") -> list[Topic]:
    """Return the topics of these types that have messages, or only the one with this name."""
    present = [topic for topic in bag.topics.values() if topic.type in types and topic.count]
    return [topic for topic in present if not name or topic.name.strip("/") == name.strip("/")]


def _choice_error(bag: Bag, choice: str, options: list[str]) -> InputError:
    named = [topic for topic in bag.topics.values() if choice and topic.name.strip("/") == choice.strip("/")]
    if named:
        cause = f"{choice} holds {named[0].type if named[0].count else 'no'} messages"
    elif choice:
        cause = f"this bag has no topic {choice}"
    else:
        cause = f"this bag holds {'several trajectories' if options else 'no poses'}"
    if not options:
        return InputError.at(bag.path, cause, "Record PoseStamped, Odometry, Path, PointStamped or /tf.")
    fix = f"Choose from {', '.join(options)}, as in '{bag.path}:{options[0]}'."
    return InputError.at(bag.path, cause, fix)


def _read_topic(bag: Bag, topic: Topic) -> Track:
    buffer, covariances = _PoseBuffer(f"{bag.path}:{topic.name}"), []
    worlds, bodies = dict[str, list[int]](), set()
    for world, content in _stamped_poses(bag, topic):
        worlds.setdefault(frame_name(world), []).append(header_stamp(content))
        bodies.add(frame_name(getattr(content, "child_frame_id", "")))
        if hasattr(content, "point"):
            buffer.add(header_stamp(content), content.point, SimpleNamespace(x=0, y=0, z=0, w=1))
            continue
        if hasattr(content, "transform"):
            buffer.add(header_stamp(content), content.transform.translation, content.transform.rotation)
            continue
        pose = content.pose
        if hasattr(pose, "covariance"):
            covariances.append(np.array(pose.covariance, float).reshape(6, 6))
            pose = pose.pose
        buffer.add(header_stamp(content), pose.position, pose.orientation)
    spans = sorted((min(stamps), max(stamps)) for name, stamps in worlds.items() if name)
    in_turn = len(spans) > 1 and all(earlier[1] < later[0] for earlier, later in pairwise(spans))
    world_frame = None if in_turn else _only_frame(set(worlds), buffer.source)
    body_frame = _only_frame(bodies, buffer.source)
    has_orientation = topic.type != _POINT_TYPE and not buffer.fill_orientations()
    track = buffer.track(np.array(covariances) if covariances else None)
    track = replace(track, new_worlds=tuple(start for start, _ in spans[1:]))
    return replace(track, world_frame=world_frame, body_frame=body_frame, has_orientation=has_orientation)


def _only_frame(frames: set[str], source: str) -> str | None:
    names = sorted(frames - {""})
    if len(names) > 1:
        cause = f"its poses are of several frames ({', '.join(names)})"
        raise InputError.at(source, cause, "Choose a tf pair, or record one frame to a topic.")
    return names[0] if names else None


def _stamped_poses(bag: Bag, topic: Topic) -> Iterator[tuple[str, Any]]:
    """Yield each pose message after the name of its world frame."""
    if topic.type != _PATH_TYPE:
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


class _PoseBuffer:
    """The poses of one topic or tf link, in the order received. `source` names them in messages."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._stamps, self._values = array("q"), array("d")

    def add(self, stamp: int, position: Any, quaternion: Any) -> None:
        """Append a pose from a message's fields."""
        self._stamps.append(stamp)
        self._values.extend(pose_values(position, quaternion))

    def is_moving(self) -> bool:
        """Whether the pose ever changes."""
        values = np.reshape(self._values, (-1, 7))
        return bool((values != values[0]).any())

    def fill_orientations(self) -> bool:
        """If the publisher filled in no quaternion, make them all the identity. Returns whether it did."""
        values = np.frombuffer(self._values).reshape(-1, 7)
        if is_lacking := lacks_orientations(values[:, :3], values[:, 3:], self.source):
            values[:, 3:] = 0, 0, 0, 1
        return is_lacking

    def transforms(self) -> Floats:
        """Return the poses (n, 4, 4), which are NaN where tracking was lost."""
        values = np.reshape(self._values, (-1, 7))
        rotations, invalid = rotations_from_quaternions(values[:, 3:])
        if invalid.any():
            seconds = format_seconds(self._stamps[int(invalid.argmax())])
            cause = f"the quaternion at {seconds} s is not of length 1"
            raise InputError.at(self.source, cause, "Have the publisher normalise it.")
        return poses.compose(rotations, values[:, :3])

    def track(self, covariances: Floats | None = None) -> Track:
        """Return the poses that have a stamp, with their `covariances` (n, 6, 6) if those are known."""
        stamps = np.array(self._stamps, np.int64)
        if len(stamps) > 1 and (stamps == stamps[0]).all():
            cause = f"every pose has the header stamp {format_seconds(stamps[0])} s"
            raise InputError.at(
                self.source, cause, "Have the publisher stamp each pose with its image's time."
            )
        # A recording may start at 0, but simulated time also stands there until the first /clock.
        kept = stamps != 0
        kept[0] |= kept[1:].all() and stamps[:2].max() < MAX_SECOND_STAMP_NS
        if not kept.all():
            warn(
                "zero_stamps", f"{self.source}: poses with a zero header stamp are left out: {(~kept).sum()}."
            )
        rows = select(Trajectory(stamps, self.transforms(), covariances), kept)
        track = assemble_track(rows, "bag", self.source)
        if _are_known(track.trajectory.covariances):
            return track
        return replace(track, trajectory=replace(track.trajectory, covariances=None))


def _are_known(covariances: Floats | None) -> bool:
    """Publishers leave unknown covariances at zero, or mark them with -1."""
    if covariances is None or not np.isfinite(covariances).all():
        return False
    return bool(covariances.any() and (np.einsum("nii->ni", covariances) >= 0).all())


class _TfTree:
    """The tf links of a bag, or of one `topic` and its static one. `moving` lists those that change."""

    def __init__(self, bag: Bag, topic: Topic | None = None) -> None:
        self._path = bag.path
        self._links: dict[_Link, _PoseBuffer] = {}
        self._static: set[_Link] = set()
        self._topics: dict[_Link, set[str]] = defaultdict(set)  # where each link is published
        names = [each.name for each in _topics(bag, TF_TYPES)]
        if topic:
            names = [topic.name, f"{topic.name}_static" if f"{topic.name}_static" in names else "/tf_static"]
        for message in bag.messages(names):
            for stamped in message.decode().transforms:
                link = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
                if link not in self._links:
                    self._links[link] = _PoseBuffer(self._source(*link))
                transform = stamped.transform
                self._links[link].add(header_stamp(stamped), transform.translation, transform.rotation)
                self._topics[link].add(message.topic.removesuffix("_static"))
                if message.topic.endswith("tf_static"):
                    self._static.add(link)
        # Some drivers repeat fixed transforms on /tf.
        self.moving = [
            link for link, each in self._links.items() if link not in self._static and each.is_moving()
        ]

    def track(self, world: str, body: str) -> Track:
        """Give `world_from_body` at the stamps of the moving link nearest `body`; interpolate the rest."""
        body_links, world_links = self._route(world, body)
        for link in (*body_links, *world_links):
            if len({name.strip("/") for name in self._topics[link]}) > 1 and self._links[link].is_moving():
                topics = sorted(self._topics[link])
                fix = f"Choose one, as in '{self._path}:{topics[0]}:{world}->{body}'."
                raise InputError.at(self._path, f"{'->'.join(link)} is on both {' and '.join(topics)}", fix)
        stamped = [link for link in (*body_links, *world_links) if link not in self._static]
        if not stamped:
            raise InputError.at(self._path, f"{body} is fixed to {world}", self._advice())
        moving = [link for link in stamped if link in self.moving] or stamped[:1]
        tracks = {link: self._links[link].track() for link in moving}
        source = self._source(world, body)
        stamps = self._shared_stamps(list(tracks.values()), source)
        root_from_world = self._compose(world_links, tracks, stamps)
        root_from_body = self._compose(body_links, tracks, stamps)
        rows = Trajectory(stamps, poses.invert(root_from_world) @ root_from_body)
        return replace(assemble_track(rows, "bag", source), world_frame=world, body_frame=body)

    def _source(self, parent: str, child: str) -> str:
        return f"{self._path}:{parent}->{child}"

    def _advice(self) -> str:
        listed = ", ".join(f"{parent}->{child}" for parent, child in self.moving)
        return f"The links that move are {listed}." if listed else "No tf link moves; choose a pose topic."

    def _route(self, world: str, body: str) -> tuple[list[_Link], list[_Link]]:
        """Return the links from `body`, and those from `world`, up to their lowest common ancestor."""
        frames = sorted({frame for link in self._links for frame in link})
        for frame in (world, body):
            if frame not in frames:
                cause = f"tf has no frame {frame!r} (it has {', '.join(frames) or 'none'})"
                raise InputError.at(self._path, cause, self._advice())
        above_body, above_world = self._ancestors(body, world), self._ancestors(world, body)
        root = next((frame for frame in above_body if frame in above_world), None)
        if root is None:
            for top in (above_body[-1], above_world[-1]):
                if len(parents := self._parents(top)) > 1:
                    cause = f"{top} has several parents in tf ({', '.join(parents)})"
                    raise InputError.at(self._path, cause, f"Choose one link, such as {parents[0]}->{top}.")
            raise InputError.at(self._path, f"no tf links join {world} and {body}", self._advice())
        return _links_up_to(root, above_body), _links_up_to(root, above_world)

    def _parents(self, frame: str) -> list[str]:
        return [parent for parent, child in self._links if child == frame]

    def _ancestors(self, frame: str, goal: str) -> list[str]:
        """Return a frame and its ancestors. They end at a frame with two parents, unless one is `goal`."""
        chain = [frame]
        while True:
            parents = [parent for parent in self._parents(chain[-1]) if parent not in chain]
            if goal not in parents and len(parents) != 1:
                return chain
            chain.append(goal if goal in parents else parents[0])

    def _shared_stamps(self, tracks: list[Track], source: str) -> Ints:
        """Return the first track's stamps within the time span that all tracks cover."""
        spans = [np.union1d(track.trajectory.stamps, track.lost) for track in tracks]
        stamps = spans[0]
        inside = (stamps >= max(span[0] for span in spans)) & (stamps <= min(span[-1] for span in spans))
        if not inside.any():
            raise InputError.at(source, "the links between these frames share no time", self._advice())
        if not inside.all():
            message = (
                f"{source}: poses outside the time that all links share are left out: {(~inside).sum()}."
            )
            warn("tf_partial_overlap", message)
        return np.asarray(stamps[inside])

    def _compose(self, links: list[_Link], tracks: dict[_Link, Track], stamps: Ints) -> Floats:
        root_from_frame = np.broadcast_to(np.eye(4), (len(stamps), 4, 4))
        for link in links:
            if link in tracks:
                root_from_frame = _interpolate_link(tracks[link], stamps) @ root_from_frame
            else:
                root_from_frame = self._links[link].transforms()[-1] @ root_from_frame
        return root_from_frame


def _links_up_to(root: str, ancestors: list[str]) -> list[_Link]:
    return list(zip(ancestors[1:], ancestors[: ancestors.index(root)], strict=False))


def _interpolate_link(track: Track, stamps: Ints) -> Floats:
    """Return `parent_from_child` (n, 4, 4) at `stamps`, which is NaN beside a lost pose and in a gap."""
    own, parent_from_child = track.trajectory.stamps, np.full((len(stamps), 4, 4), np.nan)
    if len(own):
        gap_free = (np.diff(own) <= MAX_TF_GAP_NS) & (np.diff(np.searchsorted(track.lost, own)) == 0)
        known = can_interpolate(own, gap_free, stamps)
        parent_from_child[known] = interpolate(track.trajectory, stamps[known])
    return parent_from_child
