"""The public contract: what scripts, launch files and other nodes may rely on.

Each test describes one part of p365 as nested mappings, and compares that with the description that
release 0.1.0 (commit 2cb22bf) gave, in `release/`. Additions pass; removals and changes fail.
These tests use public names only, so they also run on the release itself. That is how `release/` is written:
see scripts/record-contract.sh.
"""

import os

import pytest
import yaml
from typer.testing import CliRunner

from p365_core.cli import app
from support.contract import RELEASE, broken_promises


@pytest.fixture(scope="session")
def recording_contract():
    """Whether the files in `release/` are to be written, instead of compared with."""
    return bool(os.environ.get("P365_RECORD_CONTRACT"))


@pytest.fixture(scope="session")
def assert_pinned(recording_contract):
    """Checks that a description keeps all that `release/NAME.yaml` holds."""

    def check(name, description):
        path = RELEASE / f"{name}.yaml"
        if recording_contract:
            path.parent.mkdir(exist_ok=True)
            path.write_text(yaml.safe_dump(description, default_flow_style=None, width=110))
        assert broken_promises(yaml.safe_load(path.read_text()), description) == []

    return check


@pytest.fixture(scope="session")
def command():
    """Runs a command in this process, which saves a second of imports each time, and returns its stdout."""

    def run(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code in (0, 1), done.output  # 1 is a verdict, such as that of a bad take
        return done.stdout

    return run
