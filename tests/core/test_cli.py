import subprocess
import sys
from importlib.metadata import EntryPoint, EntryPoints
from pathlib import Path

import pytest

from p365_core import cli
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.startup import p365_version

COMMANDS = """
import typer
from p365_core.runtime.errors import InputError, UnsolvableError

def greet(name: str):
    "Say hello."
    print("hello", name)

def bad():
    raise InputError.at("a.csv", "the row is short.", "Correct it.", "line 3")

def stuck():
    raise UnsolvableError("no board was seen")

group = typer.Typer()
group.command("first")(greet)
group.command("second")(bad)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs `main` with some commands of its own, and gives the exit code, stdout and stderr."""
    (tmp_path / "sample_commands.py").write_text(COMMANDS)
    monkeypatch.syspath_prepend(tmp_path)
    names = ("greet", "bad", "stuck", "group")
    entries = EntryPoints(EntryPoint(name, f"sample_commands:{name}", "p365.commands") for name in names)
    monkeypatch.setattr(cli, "entry_points", entries.select)

    def main(*arguments):
        monkeypatch.setattr(sys, "argv", ["p365", *arguments])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return main


def test_functions_and_groups_become_subcommands(run):
    assert run("greet", "you") == run("group", "first", "you") == (0, "hello you\n", "")
    assert "Say hello." in run("--help")[1]


def test_errors_become_one_line_and_an_exit_code(run):
    assert run("bad") == (InputError.exit_code, "", "error: a.csv, line 3: the row is short. Correct it.\n")
    assert run("stuck") == (UnsolvableError.exit_code, "", "error: no board was seen\n")
    assert (InputError.exit_code, UnsolvableError.exit_code) == (2, 1)


@pytest.mark.parametrize("arguments", [["nope"], ["greet"], ["greet", "you", "--nope"]])
def test_bad_usage_exits_2(run, arguments):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert "Error" in err


def test_output_redirected_to_a_full_disk_gives_one_error():
    command = [sys.executable, "-c", "from p365_core.cli import main; main()", "--version"]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 2
    assert done.stderr == "error: the output: cannot be written (No space left on device). Free some space.\n"


def test_version(p365):
    assert p365("--version").stdout.strip() == p365_version()


def test_the_root_command_imports_nothing_heavy():
    code = "import sys, p365_core.cli; print(*{'numpy', 'cv2', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
