"""The `p365` command. Packages add subcommands through the `p365.commands` entry points."""

import atexit
import gc
import logging
import os
import sys
from importlib.metadata import entry_points, version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from p365_core.errors import P365Error


class _LazyGroup(TyperGroup):
    """Imports a subcommand, a function or a Typer app, only when it is called or listed."""

    def list_commands(self, ctx: Any) -> list[str]:
        return sorted(entry_points(group="p365.commands").names)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        for entry in entry_points(group="p365.commands", name=cmd_name):
            target = entry.load()
            if isinstance(target, typer.Typer):
                return typer.main.get_command(target)
            single = typer.Typer(add_completion=False, rich_markup_mode=None)
            single.command(cmd_name)(target)
            return typer.main.get_command(single)
        return None


app = typer.Typer(
    cls=_LazyGroup,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("p365"))
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Camera ground truth from printed boards and a 360 camera."""


def main() -> None:
    # Our matrices are small, and idle BLAS threads spin on the core that decodes the video.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes very many objects, and the collector would walk them again and again.
    gc.set_threshold(100_000, 5, 5)
    atexit.register(gc.freeze)
    # Where SciPy is installed, numba spends a third of a second loading its BLAS, which no kernel calls.
    sys.modules.setdefault("scipy.linalg.cython_blas", None)  # type: ignore[arg-type]
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    try:
        app(prog_name="p365")
    except P365Error as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
