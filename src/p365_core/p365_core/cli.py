"""The `p365` command. Packages add subcommands through the `p365.commands` entry points."""

import logging
import sys
from contextlib import suppress
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from p365_core.runtime.errors import NO_ROOM, InputError, P365Error
from p365_core.runtime.startup import p365_version, tune_command
from p365_core.runtime.warnings import FirstTime


class _LazyGroup(TyperGroup):
    """Imports a subcommand, a function or a Typer app, only when it is called or listed."""

    entry_group = "p365.commands"

    def list_commands(self, ctx: Any) -> list[str]:
        return sorted(entry_points(group=self.entry_group).names)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        for entry in entry_points(group=self.entry_group, name=cmd_name):
            target = entry.load()
            if isinstance(target, typer.Typer):
                group = typer.main.get_command(target)
                group.name = cmd_name
                return group
            single = typer.Typer(add_completion=False, rich_markup_mode=None)
            single.command(cmd_name)(target)
            return typer.main.get_command(single)
        return None


def command_group(entry_group: str, summary: str) -> typer.Typer:
    """A command whose subcommands are the entry points of `entry_group`."""
    group = typer.Typer(
        cls=type("Group", (_LazyGroup,), {"entry_group": entry_group}),
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    group.callback(help=summary)(lambda: None)
    return group


app = command_group("p365.commands", "")


def _print_version(asked: bool) -> None:
    if asked:
        print(p365_version())
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Camera ground truth from printed boards and a 360 camera."""


def main() -> None:
    """Run the command. Warnings go to stderr, and a P365Error becomes one line and an exit code."""
    tune_command()
    (printer := logging.StreamHandler()).addFilter(FirstTime())
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING, handlers=[printer])
    try:
        _run()
    except P365Error as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)


def _run() -> None:
    """Run the app, and report a full disk under redirected output or a library's own files."""
    try:
        try:
            app(prog_name="p365")
        finally:
            with suppress(BrokenPipeError):
                print(end="", flush=True)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        sys.stdout = None  # Python would fail again on what is left in its buffer
        cause = f"cannot be written ({error.strerror})"
        raise InputError.at(error.filename or "the output", cause, "Free some space.") from None
