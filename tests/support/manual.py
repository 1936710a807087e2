"""Reading the manual's Markdown pages, and the commands that they describe."""

import re
from functools import cache

import typer

from p365_core.cli import app


def section(page, heading):
    """The text under a heading of the second level."""
    return page.read_text("utf-8").partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def first_cells(text):
    """The names in code type in the first column of the tables."""
    cells = re.findall(r"^\| ([^|]*)", text, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`([^`(]+)[^`]*`", cell)}


@cache
def leaf_commands():
    """Every command that is not a group, by its words, as in "p365 calibrate rig"."""

    def leaves(command, name):
        if not hasattr(command, "list_commands"):
            yield name, command
            return
        for word in command.list_commands(None):
            yield from leaves(command.get_command(None, word), f"{name} {word}")

    return dict(leaves(typer.main.get_command(app), "p365"))
