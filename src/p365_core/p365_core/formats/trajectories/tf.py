"""The trajectory of one tf frame in another, through any chain of fixed and moving links."""

import logging
from dataclasses import replace

import numpy as np

from p365_core.bags.reader import Bag, header_stamp
from p365_core.bags.transforms import TF_TYPES
from p365_core.formats.trajectories.messages import Samples, frame_name
from p365_core.formats.trajectories.track import Track, assemble
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, can_interpolate, interpolate
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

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
        return replace(assemble(rows, "bag", self._source(world, body)), world_frame=world, body_frame=body)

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
