"""What `make build` and env.sh promise."""

import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path
from runpy import run_path

import pytest
import yaml
from ament_index_python import get_package_share_path

from p365_core.ros.specs import NodeSpec
from support import CHECKOUT
from support.manual import first_cells, section

BARE = {"PATH": "/usr/bin:/bin", "HOME": os.environ.get("HOME", "/")}


def _run(*command, cwd=CHECKOUT, **environment):
    return subprocess.run(
        command, cwd=cwd, env=BARE | environment, capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("shell", ["sh", "bash", "zsh"])
def test_env_enters_the_workspace_from_a_bare_strict_shell(shell, tmp_path):
    if not shutil.which(shell, path=BARE["PATH"]):
        pytest.skip(f"{shell} is not installed")
    # Only bash and zsh can tell where a sourced file is.
    folder, script = (CHECKOUT, "./env.sh") if shell == "sh" else (tmp_path, f"'{CHECKOUT}/env.sh'")
    show = "echo $ROS_AUTOMATIC_DISCOVERY_RANGE; echo $FASTRTPS_DEFAULT_PROFILES_FILE; command -v p365"
    check = "python -c 'import rclpy.node, p365_msgs.msg, tf2_msgs.msg'"
    done = _run(shell, "-euc", f". {script}; {check}; {show}", cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "LOCALHOST",
        f"{CHECKOUT}/build/fastdds-loopback.xml",
        f"{CHECKOUT}/.venv/bin/p365",
    ]


@pytest.mark.parametrize("wish", ["ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET", "ROS_STATIC_PEERS=jetson"])
def test_env_opens_the_network_when_asked(wish):
    done = _run("sh", "-c", f". ./env.sh; {wish}; . ./env.sh; echo $FASTRTPS_DEFAULT_PROFILES_FILE")
    assert done.stdout == f"{CHECKOUT}/config/fastdds.xml\n"


def test_a_node_listens_on_loopback_only(ros):
    """Its other sockets only send, from ports that the system picks."""
    first = 7400 + 250 * int(ros.environment["ROS_DOMAIN_ID"])
    sockets = (line.split()[1].split(":") for line in Path("/proc/net/udp").read_text().splitlines()[1:])
    assert {address for address, port in sockets if first <= int(port, 16) < first + 250} == {"0100007F"}


def test_env_keeps_the_users_choices():
    chosen = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "OFF", "FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}
    done = _run("sh", "-c", f". ./env.sh; echo ${' $'.join(chosen)}", **chosen)
    assert done.stdout == "OFF mine.xml\n"


def test_the_command_needs_no_env():
    assert _run(CHECKOUT / ".venv" / "bin" / "p365", "--help").returncode == 0


def test_nodes_launch_files_and_config_are_installed_as_links_to_the_source():
    for source in CHECKOUT.glob("src/*/*/nodes/*_node.py"):
        executable = NodeSpec(source.parents[1].name, source.stem, "any").command[0]
        assert os.access(executable, os.X_OK)
    for package, name in {"p365_capture": "rig", "p365_gt": "replay", "p365_eval": "score"}.items():
        for source in [*CHECKOUT.glob(f"launch/{name}.launch.py"), *CHECKOUT.glob("config/**/*.*")]:
            assert (get_package_share_path(package) / source.relative_to(CHECKOUT)).resolve() == source


@pytest.mark.parametrize("path", sorted(CHECKOUT.glob("src/p365_msgs/msg/*.msg")), ids=lambda path: path.stem)
def test_every_field_of_a_message_is_documented(path):
    import p365_msgs.msg

    lines = path.read_text().splitlines()
    for field in getattr(p365_msgs.msg, path.stem).get_fields_and_field_types():
        (index,) = (i for i, line in enumerate(lines) if re.match(rf"[^#\s]+ {field}\b", line))
        assert lines[index - 1].startswith("#") or "#" in lines[index], field


def test_package_xml_names_every_ros_package_that_is_imported():
    ros = r"\w+_(?:msgs|srvs|interfaces)|rclpy|launch\w*|tf2_ros|cv_bridge|rosbag2_py|ament_index_python"
    for manifest in CHECKOUT.glob("src/*/package.xml"):
        code = "".join(path.read_text() for path in manifest.parent.glob("p365_*/**/*.py"))
        imported = set(re.findall(rf"^\s*(?:from|import) ({ros})\b", code, re.MULTILINE))
        declared = re.findall(r"depend>(\w+)<", manifest.read_text().replace("tf2_ros_py", "tf2_ros"))
        assert imported <= set(declared), manifest


def test_the_ament_packages_alone_declare_every_command(monkeypatch):
    declared = set()
    for folder in CHECKOUT.glob("src/*/setup.py"):
        monkeypatch.chdir(folder.parent)
        groups = run_path(str(CHECKOUT / "scripts/ros/ament_setup.py"))["arguments"](folder.parent.name)[
            "entry_points"
        ]
        declared |= {(group, line) for group, lines in groups.items() for line in lines}
    assert declared >= {
        (each.group, f"{each.name} = {each.value}") for each in distribution("p365").entry_points
    }


def test_colcon_test_runs_a_packages_own_tests():
    """Its task for an ament package is to run pytest in the package's folder."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "test_warnings"]
    done = subprocess.run(
        command, cwd=CHECKOUT / "src/p365_core", capture_output=True, text=True, check=False
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


@pytest.mark.parametrize("layout", ["p365.rviz", "p365.foxglove.json"])
def test_a_viewer_shows_topics_that_the_manual_lists(layout):
    text = (CHECKOUT / "config" / layout).read_text()
    listed = first_cells(section(CHECKOUT / "docs/nodes.md", "Topics"))
    assert yaml.safe_load(text) and {"/p365/gt/path"} <= set(re.findall(r"/p365/[\w/]+", text)) <= set(listed)


@pytest.fixture
def checkout(tmp_path):
    """A checkout whose Python is installed, and whose `pytest` only says that it ran."""
    shutil.copytree(CHECKOUT / "scripts", tmp_path / "scripts")
    for name in ("Makefile", "env.sh", "pyproject.toml", "requirements.lock"):
        shutil.copy(CHECKOUT / name, tmp_path)
    tools = tmp_path / ".venv" / "bin"
    tools.mkdir(parents=True)
    (tools / "python").symlink_to(sys.executable)
    _script(tools / "pytest", "echo tested")
    (tmp_path / ".venv" / "installed").touch()
    return tmp_path


def _script(path, line):
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("machine", "cause"), [("aarch64", "none for Linux aarch64"), ("x86_64", "C++ compiler")]
)
def test_a_build_that_cannot_work_says_why_in_one_line(checkout, machine, cause):
    _script(checkout / "uname", f'[ "$1" = -s ] && echo Linux || echo {machine}')
    done = _run("scripts/ros/build.sh", cwd=checkout, CXX="absent", PATH=f"{checkout}:{BARE['PATH']}")
    assert done.returncode == 2
    assert cause in done.stderr
    assert done.stderr == f"error: {(checkout / 'build' / 'failure').read_text()}"
    entered = _run("sh", "-c", ". ./env.sh", cwd=checkout)
    assert entered.returncode and "make build" in entered.stderr


def test_a_failed_build_stops_the_tests_only_in_ci(checkout):
    local, ci = (_run("make", "-s", "test", cwd=checkout, CXX="absent", CI=value) for value in ("", "true"))
    assert (local.returncode, local.stdout) == (0, "The ROS tests will be skipped.\ntested\n")
    assert ci.returncode and not ci.stdout
