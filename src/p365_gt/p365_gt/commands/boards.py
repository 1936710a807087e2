"""`p365 boards`: boards, or the verification target, as a PDF to print."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p365_core.runtime.errors import InputError
from p365_core.runtime.output import result_file
from p365_core.runtime.output_kinds import BOARDS_PDF

if TYPE_CHECKING:
    from p365_core.targets.board import BoardSet


def boards(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.pdf", help="The PDF to write.")],
    boards_file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[BOARDS.yaml]",
            help="The boards. Without it, 50 standard grids, described in a boards.yaml beside the PDF.",
        ),
    ] = None,
    paper: Annotated[
        str, typer.Option(help="a4, letter, a3, a2, or fit for a page cut to the board.")
    ] = "a4",
    only: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="Print only these boards, such as 0-9,12.")
    ] = None,
    verification: Annotated[
        bool, typer.Option("--verification", help="Print the target of p365 verify, in place of boards.")
    ] = False,
) -> None:
    """Write boards as a PDF to print at true size."""
    from p365_capture.simulation.scene import default_boards
    from p365_core.formats.boards import load_boards, write_boards
    from p365_gt.pipeline.options import parse_board_numbers
    from p365_gt.site.boards_pdf import write_pdf

    if output.suffix.lower() != ".pdf":
        raise InputError.at(output, "the result is a PDF", "End its name with .pdf.")
    if verification:
        if boards_file or only:
            raise InputError.at(
                "--verification", "the target is one fixed page", "Leave out the boards and --only."
            )
        _write_target(output, paper.lower())
        return
    board_set = default_boards() if boards_file is None else load_boards(boards_file)
    numbers = range(len(board_set)) if only is None else parse_board_numbers(only, len(board_set), "--only")
    chosen, yaml_file = [board_set[number] for number in numbers], output.with_name("boards.yaml")
    if boards_file is None and yaml_file.exists():
        _check_same(yaml_file, board_set)
    with result_file(output, BOARDS_PDF, [boards_file]) as staged:
        write_pdf(staged, chosen, paper.lower())
    if boards_file is None and not os.path.lexists(yaml_file):
        write_boards(yaml_file, board_set)
    pages = f"{len(chosen)} page{'s' * (len(chosen) > 1)}"
    print(f"Wrote {output}: {pages} of the boards in {boards_file or yaml_file}.")
    print("Print at 100% (actual size). Then measure a sheet along its two rulers, and add the lengths to")
    print("the boards file as measured_width and measured_height, in metres.")


def _write_target(output: Path, paper: str) -> None:
    from p365_gt.site.boards_pdf import DOT_DIAMETER, write_target_pdf

    with result_file(output, BOARDS_PDF) as staged:
        write_target_pdf(staged, paper)
    print(f"Wrote {output}. Glue it to a panel, and fill each {DOT_DIAMETER:g} mm ring with reflective tape.")
    print("Track the six dots as one rigid body, with its origin at their centroid.")


def _check_same(existing: Path, board_set: "BoardSet") -> None:
    """Refuse a boards.yaml that describes other boards, since it may belong to some already printed."""
    from p365_core.formats.boards import load_boards

    if [board.as_designed for board in load_boards(existing)] != list(board_set):
        fix = "Name it in the command to print its boards, or write the PDF to another folder."
        raise InputError.at(existing, "this file describes other boards than the standard ones", fix)
