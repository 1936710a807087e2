"""What rig.launch.py starts. Importing this needs no ROS."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from p365_capture.nodes.specs import player_spec, record_spec, relay_spec, sim_spec, views_spec
from p365_capture.recordings.player import is_live, take_defaults
from p365_capture.rig import names
from p365_core.ros.specs import NodeSpec
from p365_core.runtime.errors import InputError

_TOPIC = "topic:"
_DDS_PROFILES = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
_DRIVERS = {
    "zed_wrapper": (
        "zed_camera.launch.py",
        "the ZED SDK and zed-ros2-wrapper (https://github.com/stereolabs/zed-ros2-wrapper)",
    ),
    "insta360_ros_driver": (
        "bringup.launch.*",
        "the Insta360 camera SDK and insta360_ros_driver (https://github.com/ai4ce/insta360_ros_driver)",
    ),
}
# The driver's own views and IMU filter would only cost CPU.
_INSTA360_VIEWS = "user:pan=180,roll=90 down:pan=90,tilt=0,roll=90"  # upright, from sideways images
_INSTA360_ARGUMENTS = {"equirectangular": "false", "perspective": "false", "imu_filter": "false"}


def _argument(default: str, description: str) -> Any:
    return field(default=default, metadata={"description": description})


@dataclass(frozen=True)
class RigArguments:
    """The launch file's arguments. One that is empty leaves the node's default."""

    source: str = _argument("insta360", "insta360, sim, none, a recording, /dev/videoN, a URL or topic:NAME.")
    camera: str = _argument("", "The rig file, or a 360 camera's. Default: equirect, or a nominal Insta360.")
    use: str = _argument("", "The 360 camera's topic or tracks, where a recording has others too.")
    zed: str = _argument("auto", "live, none, or an SVO file. auto is live beside a live source, else none.")
    zed_config: str = _argument("", "Parameters for the ZED wrapper, in place of config/zed_x.yaml.")
    mounts: str = _argument("", "Where the ZED is on the rig, unless the rig file in camera says so.")
    views: str = _argument("", "Views such as 'user:tilt=15,size=1280x720 down'.")
    colour: str = _argument("", "true for rgb8 images and views.")
    record: str = _argument("", "A new folder for a bag.")
    record_svo: str = _argument("", "A new .svo2 file. The bag then leaves out the ZED's images.")
    storage: str = _argument("", "The bag's format: sqlite3 or mcap.")
    compression: str = _argument("", "jpeg or png, to compress the bag's 8-bit images.")
    paused: str = _argument("", "true to record only once the service /record/start is called.")
    rate: str = _argument("", "The speed of a recording or the simulation; 0 for no limit.")
    loop: str = _argument("", "true to repeat a recording.")
    options: str = _argument("", "FFmpeg's options for a device or URL, such as 'video_size=2880x1440'.")
    duration: str = _argument("", "Seconds of simulation.")
    size: str = _argument("", "WxH of the simulated 360 image.")

    @property
    def is_recording(self) -> bool:
        """Whether the 360 source is a file or a folder."""
        return self.source not in ("sim", "none") and not self.is_live

    @property
    def is_live(self) -> bool:
        """Whether the 360 source is a real camera: through its driver, a topic, a device or a URL."""
        return self.source == "insta360" or self.source.startswith(_TOPIC) or is_live(self.source)

    @property
    def zed_mode(self) -> str:
        """`zed` with auto resolved: live, none, or the path of an SVO file."""
        if self.zed == "auto":
            return "live" if self.is_live or self.source == "none" else "none"
        return self.zed


@dataclass(frozen=True)
class RigPlan:
    """What to launch: p365's `nodes`, the drivers' launch files with their arguments, and notes to print."""

    nodes: list[NodeSpec]
    includes: dict[Path, dict[str, str]]
    notes: list[str]


def plan_rig(arguments: RigArguments, config: Path) -> RigPlan:
    """Decide what to launch. `config` is the folder of the shipped configuration files.

    Bad arguments and missing drivers raise InputError, before anything has been started.
    """
    _check_arguments(arguments)
    wanted = {
        "zed_wrapper": arguments.zed_mode != "none",
        "insta360_ros_driver": arguments.source == "insta360",
    }
    drivers = _launch_files([package for package in wanted if wanted[package]])
    includes = {
        file: _zed_arguments(arguments, config) if package == "zed_wrapper" else _INSTA360_ARGUMENTS
        for package, file in drivers.items()
    }
    camera, mounts_name, notes = arguments.camera or "equirect", "mounts.yaml", []
    if arguments.source == "insta360" and not arguments.camera:
        camera, mounts_name = str(config / "insta360.yaml"), "insta360_mounts.yaml"
        arguments = replace(arguments, views=arguments.views or _INSTA360_VIEWS)
        notes.append(f"{camera} is only nominal: good for looking at views, and not for ground truth.")
    if not any(map(os.environ.get, _DDS_PROFILES)) and "fastrtps" in os.environ.get(
        "RMW_IMPLEMENTATION", "fastrtps"
    ):
        profile = f"export {_DDS_PROFILES[0]}={config / 'fastdds.xml'}"
        notes.append(f"Fast DDS loses large images with its defaults. Source env.sh, or {profile}")
    nominal_mounts = config / mounts_name if "zed_wrapper" in drivers else None
    mounts = arguments.mounts or _calibration_with_zed(arguments) or nominal_mounts
    nodes = _source_nodes(arguments, camera)
    nodes.append(views_spec(camera, True, mounts=mounts, **_non_empty(arguments, "views", "colour")))
    if arguments.record or arguments.record_svo:
        topics = _recorded_topics(arguments, drivers.get("zed_wrapper"))
        output, svo = arguments.record or None, arguments.record_svo or None
        options = _non_empty(arguments, "storage", "compression", "paused")
        if arguments.source == "sim":  # so that the bag plays at the speed, and on the clock, of its stamps
            options["use_sim_time"] = True
        nodes.append(record_spec(True, output=output, topics=topics, svo=svo, **options))
    return RigPlan(nodes, includes, notes)


def zed_names(launch_file: Path) -> names.ZedNames:
    """The topic and frame names of the ZED wrapper that this launch file belongs to, by its version."""
    manifest = launch_file.parents[1] / "package.xml"
    version = re.search(
        r"<version>\s*(\d+)\.(\d+)", manifest.read_text("utf-8") if manifest.is_file() else ""
    )
    old = version and (int(version[1]), int(version[2])) < (5, 1)
    return names.ZED_BEFORE_5_1 if old else names.ZED_SINCE_5_1


def _check_arguments(arguments: RigArguments) -> None:
    if arguments.is_recording and not Path(arguments.source).exists():
        fix = "Give insta360, sim, none, a recording, /dev/videoN, a URL or topic:NAME."
        raise InputError.at(f"source:={arguments.source}", "there is no such file or folder", fix)
    if arguments.zed_mode not in ("live", "none") and not Path(arguments.zed).is_file():
        raise InputError.at(
            f"zed:={arguments.zed}", "there is no such file", "Give live, none or an SVO file."
        )
    if arguments.source == "sim" and (arguments.zed_mode != "none" or arguments.mounts):
        raise InputError.at("source:=sim", "the simulation has a ZED of its own", "Leave out zed and mounts.")
    if arguments.record_svo and arguments.zed_mode != "live":
        raise InputError.at(
            "record_svo", "only a live ZED can be recorded", "Add zed:=live, or leave it out."
        )
    for name, path in _non_empty(arguments, "zed_config", "mounts").items():
        if not Path(path).is_file():
            raise InputError.at(f"{name}:={path}", "there is no such file", "Check the path.")
    for name, path in _non_empty(arguments, "record", "record_svo").items():
        if Path(path).exists():
            raise InputError.at(f"{name}:={path}", "this exists already", "Give a new name.")


def _calibration_with_zed(arguments: RigArguments) -> str:
    """The `camera` file if it calibrates the ZED too, and otherwise empty."""
    if arguments.source == "sim" or not Path(arguments.camera).is_file():
        return ""
    from p365_capture.rig.mounts import zed_left
    from p365_core.formats.calibration import load_rig

    return arguments.camera if zed_left(load_rig(arguments.camera)) else ""


def _non_empty(arguments: RigArguments, *fields: str) -> dict[str, Any]:
    """Those of the named arguments that are set."""
    return {name: getattr(arguments, name) for name in fields if getattr(arguments, name)}


def _launch_files(packages: list[str]) -> dict[str, Path]:
    """Each driver package's launch file, found through AMENT_PREFIX_PATH."""
    prefixes = [prefix for prefix in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep) if prefix]
    found = {}
    for package in packages:
        folders = [Path(prefix, "share", package, "launch") for prefix in prefixes]
        if files := [file for folder in folders for file in sorted(folder.glob(_DRIVERS[package][0]))]:
            found[package] = files[0]
    if missing := [package for package in packages if package not in found]:
        needed = ", and ".join(_DRIVERS[package][1] for package in missing)
        fix = (
            f"Install {needed}, and source that workspace. Without hardware, use source:=sim or source:=FILE"
        )
        fix += "; without a ZED, zed:=none." if "zed_wrapper" in missing else "."
        raise InputError.at(" and ".join(missing), "not installed", fix)
    return found


def _zed_arguments(arguments: RigArguments, config: Path) -> dict[str, str]:
    """The ZED wrapper's arguments. The tf switches are among them, since they override any YAML."""
    values = {
        "camera_model": "zedx",
        "ros_params_override_path": str(Path(arguments.zed_config or config / "zed_x.yaml").absolute()),
        "publish_tf": "false",
        "publish_map_tf": "false",
        "publish_imu_tf": "true",
    }
    if arguments.zed_mode != "live":
        values |= {"svo_path": str(Path(arguments.zed).absolute()), "publish_svo_clock": "true"}
    return values


def _recorded_topics(arguments: RigArguments, zed_launch_file: Path | None) -> list[str]:
    """The topics for the bag. A driver's own is preferred: packets are far smaller than images."""
    topics = [_driver_topic(arguments) or names.IMAGE, names.CAMERA_INFO, names.IMU]
    if arguments.source == "sim":
        topics += [*names.ZED_SINCE_5_1.topics, names.TRUTH]
    elif zed_launch_file:
        zed = zed_names(zed_launch_file)
        topics += [zed.left_info, zed.right_info, zed.imu] if arguments.record_svo else zed.topics
    return [*topics, "/tf", "/tf_static", "/diagnostics"]


def _driver_topic(arguments: RigArguments) -> str:
    if arguments.source.startswith(_TOPIC):
        return arguments.source.removeprefix(_TOPIC)
    return names.INSTA360_IMAGE if arguments.source == "insta360" else ""


def _source_nodes(arguments: RigArguments, camera: str) -> list[NodeSpec]:
    """The node that supplies the 360 images, if any."""
    if arguments.source == "none":
        return []
    if topic := _driver_topic(arguments):
        return [relay_spec(True, image_topic=topic, **_non_empty(arguments, "colour"))]
    # The views subscribe to the image too, so it is the other topics that tell when the recorder is ready.
    awaited = [names.IMAGE, names.CAMERA_INFO] if arguments.record else [names.IMAGE]
    if arguments.source == "sim":
        awaited += [*names.ZED_SINCE_5_1.topics, names.TRUTH] if arguments.record else []
        parameters = _non_empty(arguments, "rate", "duration", "size")
        return [sim_spec(True, camera=camera, wait_for=awaited, **parameters)]
    awaited += [names.IMU] if arguments.record else []
    parameters = _non_empty(arguments, "use", "rate", "loop", "options", "colour")
    if not arguments.use and (use := take_defaults(arguments.source).get("use")):
        parameters["use"] = use
    # ROS takes a stamp of zero for none, and a video starts there. A replayed SVO drives /clock itself.
    parameters |= {"min_stamp": 1.0, "clock": arguments.zed_mode in ("live", "none"), "wait_for": awaited}
    return [player_spec(arguments.source, True, camera=camera, **parameters)]
