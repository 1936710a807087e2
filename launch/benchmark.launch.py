"""Scores SLAM nodes in one launch: a source, the GT node, the scorers and perhaps a viewer.

A take or the simulation is paced by its consumers, and ends by itself. The final score is against the
finished ground truth.
"""

from dataclasses import replace
from pathlib import Path

from ament_index_python import get_package_share_directory
from launch.actions import LogInfo

from launch import Action, LaunchDescription
from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_capture.nodes.specs import sim_spec
from p365_capture.recordings.player import take_defaults
from p365_capture.rig import names
from p365_core.formats.bags.files import is_bag
from p365_core.ros.launch_files import Arguments, StartNodes, describe, include, is_true, scratch_space
from p365_core.ros.specs import NodeSpec
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import parse_size
from p365_eval.nodes.specs import ESTIMATE_HELP, SCORING_ARGUMENTS, score_specs, viewer_spec
from p365_gt.nodes.specs import gt_spec, replay_specs
from p365_gt.pipeline.results.names import SIGHTINGS

_RIG = ("zed", "zed_config", "mounts", "record", "storage", "compression", "options")
_GT = ("map", "localise_only", "distances", "max_sigma", "imu_topic", "imu_calibration")

ARGUMENTS: Arguments = {
    "source": (None, "A take or another recording, sim, or the rig: insta360, /dev/videoN, topic:NAME."),
    "estimate": (None, ESTIMATE_HELP),
    "boards": ("", "The boards file. The simulation has its own."),
    "camera": ("", "The 360 camera's calibration, the rig file, or equirect."),
    "use": ("", "The 360 camera's topic or tracks, where a recording has others too."),
    "output": ("p365_benchmark", "The folder for gt, score and their journals."),
    "rate": ("", "The highest speed. Default: that of the slowest node, or 1 for an estimate on tf."),
    "patience": ("", "Seconds to wait for a SLAM node's answer to a frame. Default: 10."),
    "duration": ("", "Seconds of simulation."),
    "size": ("", "WxH of the simulated 360 image."),
    "rviz": ("false", "Also start RViz."),
    **dict.fromkeys(_RIG, ("", "For the live rig, as in rig.launch.py.")),
    **dict.fromkeys(_GT, ("", "As in replay.launch.py.")),
    **{name: ("", text) for name, text in SCORING_ARGUMENTS.items()},
}


def _start(given: dict[str, str], nodes: StartNodes) -> list[Action]:
    config = Path(get_package_share_directory("p365_capture"), "config")
    source, output = given.get("source", ""), Path(given.get("output", "p365_benchmark"))
    estimates = [text.strip() for text in given.get("estimate", "").split(",") if text.strip()]
    scoring = _only(given, *SCORING_ARGUMENTS)
    specs = score_specs(estimates, output / "score", finished_reference=output / "gt", **scoring)
    pacing = _pacing(specs) | _only(given, "rate", "patience")
    specs += [viewer_spec(config)] * is_true("rviz", given.get("rviz", ""))
    is_live = RigArguments(source=source).is_live
    for name in _only(given, *(("duration", "size") if is_live else _RIG)):
        raise InputError.at(name, f"it does not apply to source:={source}", "Leave it out.")
    if source == "sim":
        return nodes(_simulation(given, output, pacing) + specs)
    if "boards" not in given:
        raise InputError.at("boards", "it is not set", "Give the boards file as boards:=FILE.")
    if source == "none":
        raise InputError.at("source:=none", "ground truth needs the 360 camera", "Use score.launch.py.")
    if not is_live:
        if "example" in estimates and Path(source).exists() and not is_bag(Path(source)):
            raise InputError.at(
                "estimate:=example", f"{source} has no ZED", "Give a take, or your node's topic."
            )
        return nodes(_replay(take_defaults(source) | given, output, pacing) + specs)
    if "camera" not in given:
        raise InputError.at("camera", "it is not set", "Give the rig's calibration as camera:=FILE.")
    plan = plan_rig(RigArguments(**_only(given, "source", "camera", *_RIG)), config)
    gt = gt_spec(given["boards"], output / "gt", True, **_only(given, "camera", *_GT))
    notes = [LogInfo(msg=note) for note in plan.notes]
    return [*notes, *nodes([*plan.nodes, gt, *specs]), *include(plan.includes)]


def _only(given: dict[str, str], *wanted: str) -> dict[str, str]:
    return {name: given[name] for name in wanted if name in given}


def _pacing(specs: list[NodeSpec]) -> dict[str, object]:
    """A source's parameters, by which it waits for the scorers and for the estimates that it can follow."""
    scorers = [spec for spec in specs if spec.executable == "eval_node"]
    topics = [spec.parameters["estimate_topic"] for spec in scorers]
    return {
        "wait_for_service": [f"{spec.name}/finish" for spec in scorers],
        "slam_topic": [topic for topic in topics if "->" not in topic and not topic.startswith(names.ZED)],
        "rate": float(any("->" in topic for topic in topics)),
    }


def _replay(given: dict[str, str], output: Path, pacing: dict[str, object]) -> list[NodeSpec]:
    with scratch_space():
        options = _only(given, "camera", "use", *_GT)
        player, gt = replay_specs(given["source"], given["boards"], str(output / "gt"), **options)
    return [replace(player, parameters={**player.parameters, **pacing, "zed": True}), gt]


def _simulation(given: dict[str, str], output: Path, pacing: dict[str, object]) -> list[NodeSpec]:
    """The GT node needs the boards when it starts, so the site is written here and not by sim_node."""
    from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig

    size = parse_size(given["size"]) if "size" in given else None
    duration = float(given.get("duration", RigSettings.duration))
    site = output / "site"
    SimulatedRig(RigSettings(size=size, duration=duration, **_only(given, "camera"))).write(site)
    return [
        sim_spec(True, pace_topic=SIGHTINGS, **_only(given, "camera", "size", "duration"), **pacing),
        gt_spec(
            given.get("boards", site / "boards.yaml"),
            output / "gt",
            True,
            camera=site / "camera.yaml",
            lossless=True,
            **_only(given, *_GT),
        ),
    ]


def generate_launch_description() -> LaunchDescription:
    return describe(ARGUMENTS, _start)
