"""Collecting the poses of ROS messages.

MERGED: The trajectory of one tf frame in another, through any chain of fixed and moving links.

MERGED: The poses of a bag's topic, by header stamp.
"""

import logging
from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.bags.reader import TF_TYPES, Bag, Topic, header_stamp
from p365_core.formats.trajectories.track import Track, assemble_track, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory, can_interpolate, interpolate
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)


def frame_name(text: str) -> str:
    return text.strip().lstrip("/")


class Samples:
    """The poses of one topic or one tf link, as they were received. `source` names them in messages."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._stamps, self._values = array("q"), array("d")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, position: Any, turn: Any) -> None:
        self._stamps.append(stamp)
        self._values.extend((position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))

    @property
    def rows(self) -> Floats:
        """x y z qx qy qz qw"""
        return np.array(self._values).reshape(-1, 7)

    def poses(self) -> Floats:
        rows = self.rows
        rotations, wrong = rotations_from_quaternions(rows[:, 3:])
        if wrong.any():
            cause = (
                f"the quaternion at {format_seconds(self._stamps[int(wrong.argmax())])} s is not of length 1"
            )
            raise InputError.at(self.source, cause, "Have the publisher normalise it.")
        return poses.compose(rotations, rows[:, :3])

    def track(self, covariances: Floats | None = None) -> Track:
        stamps = np.array(self._stamps, np.int64)
        if len(stamps) > 1 and (stamps == stamps[0]).all():
            cause = f"every pose has the header stamp {format_seconds(stamps[0])} s"
            raise InputError.at(
                self.source, cause, "Have the publisher stamp each pose with its image's time."
            )
        # A recording may start at 0, but simulated time also stands there until the first /clock.
        kept = stamps != 0
        kept[0] |= kept[1:].all() and stamps[:2].max() < 10 * 10**9
        if not kept.all():
            _log.warning(f"{self.source}: poses with a zero header stamp are left out: {(~kept).sum()}.")
        rows = Trajectory(
            stamps[kept], self.poses()[kept], None if covariances is None else covariances[kept]
        )
        track = assemble_track(rows, "bag", self.source)
        if _are_known(track.trajectory.covariances):
            return track
        return replace(track, trajectory=replace(track.trajectory, covariances=None))


def _are_known(covariances: Floats | None) -> bool:
    """Publishers leave them zero, or mark them with -1."""
    if covariances is None or not np.isfinite(covariances).all():
        return False
    return bool(covariances.any() and (np.einsum("nii->ni", covariances) >= 0).all())


Link = tuple[str, str]  # parent and child

_LONGEST_GAP = 10 * SECOND  # what tf2's buffer holds


class Tree:
    def __init__(self, bag: Bag) -> None:
        self._path = bag.path
        self._links: dict[Link, Samples] = {}
        self._latched: set[Link] = set()
        for message in bag.messages([t.name for t in bag.topics.values() if t.type in TF_TYPES]):
            for stamped in message.decode().transforms:
                link = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
                if link not in self._links:
                    self._links[link] = Samples(self._source(*link))
                move, turn = stamped.transform.translation, stamped.transform.rotation
                self._links[link].add(header_stamp(stamped), move, turn)
                if message.topic.endswith("tf_static"):
                    self._latched.add(link)
        # Some drivers repeat fixed transforms on /tf.
        changing = [link for link, samples in self._links.items() if (samples.rows != samples.rows[0]).any()]
        self.moving = [link for link in changing if link not in self._latched]

    def track(self, world: str, body: str) -> Track:
        """Poses at the stamps of the moving link nearest the leaves. The others are interpolated."""
        down, up = self._route(world, body)
        stamped = [link for link in (*down, *up) if link not in self._latched]
        if not stamped:
            raise InputError.at(self._path, f"{body} is fixed to {world}", self._choices())
        pace = next((link for link in stamped if link in self.moving), stamped[0])
        tracks = {link: self._links[link].track() for link in stamped if link in self.moving or link == pace}
        stamps = self._shared_stamps(tracks, pace, self._source(world, body))
        root_from_world, root_from_body = (self._compose(links, tracks, stamps) for links in (up, down))
        rows = Trajectory(stamps, poses.invert(root_from_world) @ root_from_body)
        return replace(
            assemble_track(rows, "bag", self._source(world, body)), world_frame=world, body_frame=body
        )

    def _source(self, parent: str, child: str) -> str:
        return f"{self._path}:{parent}->{child}"

    def _choices(self) -> str:
        listed = ", ".join(f"{parent}->{child}" for parent, child in self.moving)
        return f"The links that move are {listed}." if listed else "No tf link moves; choose a pose topic."

    def _route(self, world: str, body: str) -> tuple[list[Link], list[Link]]:
        """The links from `body`, and from `world`, up to the first frame that they share."""
        frames = sorted({frame for link in self._links for frame in link})
        for frame in (world, body):
            if frame not in frames:
                cause = f"tf has no frame {frame!r} (it has {', '.join(frames) or 'none'})"
                raise InputError.at(self._path, cause, self._choices())
        above_body, above_world = self._ancestors(body, world), self._ancestors(world, body)
        root = next((frame for frame in above_body if frame in above_world), None)
        if root is None:
            for top in (above_body[-1], above_world[-1]):
                if len(parents := self._parents(top)) > 1:
                    cause = f"{top} has several parents in tf ({', '.join(parents)})"
                    raise InputError.at(self._path, cause, f"Choose one link, such as {parents[0]}->{top}.")
            raise InputError.at(self._path, f"no tf links join {world} and {body}", self._choices())
        down, up = (self._links_below(root, line) for line in (above_body, above_world))
        return down, up

    def _parents(self, frame: str) -> list[str]:
        return [parent for parent, child in self._links if child == frame]

    def _ancestors(self, frame: str, goal: str) -> list[str]:
        """Where two nodes publish a frame's parent, the line ends, unless one parent is the `goal`."""
        line = [frame]
        while True:
            parents = [parent for parent in self._parents(line[-1]) if parent not in line]
            if goal not in parents and len(parents) != 1:
                return line
            line.append(goal if goal in parents else parents[0])

    def _links_below(self, root: str, line: list[str]) -> list[Link]:
        children = line[: line.index(root)]
        return list(zip(line[1:], children, strict=False))

    def _shared_stamps(self, tracks: dict[Link, Track], pace: Link, source: str) -> Ints:
        stamps = np.union1d(tracks[pace].trajectory.stamps, tracks[pace].lost)
        inside = np.ones(len(stamps), bool)
        for track in tracks.values():
            own = np.concatenate([track.trajectory.stamps, track.lost])
            inside &= (stamps >= own.min()) & (stamps <= own.max())
        if not inside.any():
            raise InputError.at(source, "the links between these frames share no time", self._choices())
        if not inside.all():
            _log.warning(
                f"{source}: poses outside the time that all links share are left out: {(~inside).sum()}."
            )
        return stamps[inside]

    def _compose(self, links: list[Link], tracks: dict[Link, Track], stamps: Ints) -> Floats:
        root_from_frame = np.broadcast_to(np.eye(4), (len(stamps), 4, 4))
        for link in links:
            step = _sample(tracks[link], stamps) if link in tracks else self._links[link].poses()[-1]
            root_from_frame = step @ root_from_frame
        return root_from_frame


def _sample(track: Track, stamps: Ints) -> Floats:
    """NaN beside a lost pose and in a gap."""
    own, found = track.trajectory.stamps, np.full((len(stamps), 4, 4), np.nan)
    if len(own):
        joined = (np.diff(own) <= _LONGEST_GAP) & (np.diff(np.searchsorted(track.lost, own)) == 0)
        known = can_interpolate(own, joined, stamps)
        found[known] = interpolate(track.trajectory, stamps[known])
    return found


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
