"""The GT node, and a replay through it, for launch files, tests and the demo. Importing this needs no ROS."""

import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

from p365_capture.nodes.specs import player_spec
from p365_capture.rig.result_folders import WHOLE_RIG
from p365_core.ros.specs import NodeSpec
from p365_gt.pipeline.results.names import SIGHTINGS


def gt_spec(
    boards: str | PathLike[str], output: str | PathLike[str], required: bool = False, **parameters: Any
) -> NodeSpec:
    """The GT node with these parameters. If it is `required`, a launch ends when it does."""
    parameters = {"boards": boards, "output": output, **parameters}
    return NodeSpec("p365_gt", "gt_node", "gt_node", parameters, {}, required)


def replay_specs(
    bag: str, boards: str, output: str, camera: str = "", use: str = "", rate: float = 0.0, **parameters: Any
) -> list[NodeSpec]:
    """A player and a GT node. The player waits for the node, so no frame is dropped. Both end together."""
    from p365_capture.recordings.recording import open_recording
    from p365_core.formats.calibration import write_rig

    cameras = [name.strip() for name in use.split(",") if name.strip()]
    # The node must cut the player's images apart by the cameras that the recording really has.
    rig_file = Path(tempfile.mkdtemp(prefix="p365-replay-"), "rig.yaml")
    recording = open_recording(bag, camera or None, cameras)
    write_rig(rig_file, recording.rig)
    if recording.other_cameras:
        parameters["whole_rig"] = rig_file.with_name(WHOLE_RIG)
        write_rig(parameters["whole_rig"], recording.whole_rig)
    return [
        player_spec(bag, True, camera=camera or None, use=cameras, rate=rate, pace_topic=SIGHTINGS),
        gt_spec(boards, output, True, camera=rig_file, lossless=True, **parameters),
    ]
