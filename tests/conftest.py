"""What all tests share: the environment, the `compat` subset, and a few fixtures."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # in a background job, whose children would inherit it
    signal.signal(signal.SIGINT, signal.default_int_handler)

TESTS = Path(__file__).resolve().parent
# What meets the libraries most directly: formats, codecs, OpenCV, and one small run of each command.
COMPAT = (
    "core",
    "capture",
    "eval",
    "contract/test_interface.py",
    "contract/test_poses.py",
    "contract/test_results.py",
    "test_format1.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tests under `COMPAT`. Any other test may carry the marker itself."""
    paths = [(TESTS / name).resolve(strict=True) for name in COMPAT]
    for item in items:
        if any(map(item.path.resolve().is_relative_to, paths)):
            item.add_marker(pytest.mark.compat)


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """`shared_folder(name, fill)` is a folder that `fill(folder)` fills once in a run, for all workers.

    It is for scenes that several files need. A scene of one file needs only a module's fixture.
    """
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(name, fill):
        folder, done = run / f"shared-{name}", run / f"shared-{name}.done"
        with (run / f"shared-{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)  # what a failed attempt left
                folder.mkdir()
                fill(folder)
                done.touch()
        return folder

    return get


@pytest.fixture(scope="session")
def data():
    """The folder of external test data."""
    folder = TESTS.parents[1] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the external test data (../shared/data) is absent")
    return folder


@pytest.fixture(scope="session")
def p365():
    """Runs the installed command and checks its exit code, and that it printed no traceback."""

    def run(*arguments, code=0):
        beside = Path(sys.executable).with_name("p365")  # colcon installs it elsewhere
        command = [beside if beside.exists() else "p365", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
