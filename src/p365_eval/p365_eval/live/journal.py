"""Reading eval_node's journal, so that `p365 eval` scores it as the node did.

A journal is a bag with the poses of each side on /reference and /estimate, and on /estimate2 and so on where
the world frame changed. Beside the bag's own files lie the node's parameters and, for a side that sends
whole paths, the latest one as ROLE.npy. The poses are replayed through the node's own `RunSplitter`.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.rig.result_folders import recall_input
from p365_core.formats.bags.files import split_choice
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.trajectories import Track
from p365_core.runtime.errors import InputError
from p365_eval.inputs.reference import Reference, TrackSource, as_track
from p365_eval.inputs.rig_bags import JOURNAL_PARAMETERS
from p365_eval.inputs.rig_frames import body_named
from p365_eval.live.streams import PoseSample, RunSplitter

ROLES = "reference", "estimate"
PATH_ROW = np.dtype([("stamp", "<i8"), ("values", "<f8", 7)])  # nanoseconds, and x y z qx qy qz qw

# These say how to score, and the other parameters what the estimate is.
_CHOICES = "protocol", "align", "align_first", "time_range", "rpe_delta"
_POSE_TOPIC = re.compile(r"/(reference|estimate)\d*")


def read_side(source: TrackSource, role: str) -> Track:
    """Read the `role` of a score. A journal gives the run that its node scored, by default of that role."""
    if (folder := _journal_in(source)) is None:
        return as_track(source, role)
    role = split_choice(str(source))[1].strip("/") or role
    if role not in ROLES:
        return as_track(source, role)
    settings = _read_parameters(folder)["settings"]
    runs = RunSplitter()
    side = _replay(folder, runs)[role]
    run = runs.finish()
    if not len(getattr(run, role)):
        raise InputError.at(folder, f"no pose of the {role} reached the node", "See what its status said.")
    track = run.tracks((str(source),) * 2)[ROLES.index(role)]
    body = (role == "reference" and settings.get("reference_frame")) or side.body
    return replace(track, kind="bag", body_frame=body or None)


def with_node_choices(estimate: TrackSource, given: dict[str, Any]) -> dict[str, Any]:
    """The options `given`, with the node's protocol, alignment and spans where they leave those open."""
    if (folder := _journal_in(estimate)) is None:
        return given
    settings = _read_parameters(folder)["settings"]
    if given["protocol"] not in ("default", settings.get("protocol")):
        return given
    open_choices = [name for name in _CHOICES if given[name] in (None, "default")]
    if given["align"] is not None and "align_first" in open_choices:
        open_choices.remove("align_first")
    return given | {name: settings[name] for name in open_choices if settings.get(name)}


def node_inputs(estimate: Track) -> dict[str, Any]:
    """What a journal's node was told of the camera, the depth, the frames and the clock; else nothing."""
    if estimate.kind != "bag" or (folder := _journal_in(estimate.source)) is None:
        return {}
    record = _read_parameters(folder)
    values = {name: value for name, value in record["settings"].items() if value}
    for name, places in record["inputs"].items():
        # A file that is gone keeps its path, for the error of whoever needs it.
        values[name] = next(iter(recall_input(record, name, folder)), places["path"])
    return values


def with_node_scene(reference: Reference, inputs: dict[str, Any]) -> Reference:
    """The reference with the camera and the depth of `node_inputs`, where the user gave none."""
    scene = {}
    if reference.camera is None and "camera" in inputs:
        scene["camera"] = inputs["camera"]
    if reference.camera is None and reference.image_size is None and "image_size" in inputs:
        scene["image_size"] = tuple(inputs["image_size"])
    if reference.depth is None and "depth" in inputs:
        scene["depth"] = inputs["depth"]
    return replace(reference, **scene, _scenes={}) if scene else reference


def _journal_in(source: object) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    folder = split_choice(source)[0]
    return folder if os.path.isfile(folder / JOURNAL_PARAMETERS) else None  # noqa: PTH113 (it may be no path)


def _read_parameters(folder: Path) -> dict[str, Any]:
    from p365_core.formats.documents.io import read_document

    match record := read_document(file := folder / JOURNAL_PARAMETERS):
        case {"format": 1, "settings": dict(), "inputs": dict(inputs)} if all(
            isinstance(places, dict) and "path" in places for places in inputs.values()
        ):
            return dict(record)
    raise InputError.at(file, "these are not eval_node's parameters", "Remove it, and give them as flags.")


@dataclass
class _JournalSide:
    """The `body` that one side's messages name, and the last `path` if it sends whole ones."""

    body: str = ""
    path: list[PoseSample] = field(default_factory=list)


def _replay(folder: Path, runs: RunSplitter) -> dict[str, _JournalSide]:
    """Give `runs` the poses in the order in which the node got them."""
    from p365_core.formats.bags.reader import Bag
    from p365_core.formats.trajectories.bag import frame_name

    bag, sides = Bag(folder), {role: _JournalSide() for role in ROLES}
    roles = {topic: found[1] for topic in bag.topics if (found := _POSE_TOPIC.fullmatch(topic))}
    for message in bag.messages(roles):
        role, content = roles[message.topic], message.decode()
        side, world = sides[role], frame_name(content.header.frame_id)
        side.body = side.body or body_named(world, frame_name(getattr(content, "child_frame_id", "")))
        if hasattr(content, "poses"):
            side.path = [_sample(each) for each in content.poses]
        elif role == "reference":
            runs.add_reference(_sample(content, world, with_covariance=True))
        else:
            runs.add_estimate(_sample(content, world))
    for role, replace_rows in zip(ROLES, (runs.replace_reference, runs.replace_estimate), strict=True):
        if rows := _latest_path(folder / f"{role}.npy") or sides[role].path:
            replace_rows(rows)
    return sides


def _sample(content: Any, world: str = "", with_covariance: bool = False) -> PoseSample:
    from p365_core.formats.bags.reader import header_stamp, pose_values

    if hasattr(content, "transform"):
        values = pose_values(content.transform.translation, content.transform.rotation)
        return PoseSample(header_stamp(content), values, None, world)
    covariance = getattr(content.pose, "covariance", None) if with_covariance else None
    pose = getattr(content.pose, "pose", content.pose)
    return PoseSample(header_stamp(content), pose_values(pose.position, pose.orientation), covariance, world)


def _latest_path(file: Path) -> list[PoseSample]:
    if not file.is_file():
        return []
    rows = map_npy(file)
    if rows is None or rows.dtype != PATH_ROW or rows.ndim != 1:
        raise InputError.at(file, "this is not a path of eval_node's", "Remove it, to use the bag's last.")
    return list(map(PoseSample, rows["stamp"].tolist(), rows["values"].tolist()))
