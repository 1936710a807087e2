"""`p365 boards`: boards or the verification target as a PDF to print, or the file of boards that exist."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p365_capture.commands.options import UseOption
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import result_file
from p365_core.runtime.output_kinds import BOARDS_PDF

if TYPE_CHECKING:
    from p365_core.targets.board import BoardSet

_MIN_MEASURED_M = 0.001


def _default_to_boards_yaml(context: typer.Context, recording: Path | None) -> Path | None:
    """With --identify, -o may be left out."""
    if recording is not None:
        context.default_map = {"output": "boards.yaml"}
    return recording


def boards(
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.pdf",
            help="The PDF to write. With --identify, boards.yaml or this.",
        ),
    ],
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
    identify: Annotated[
        Path | None,
        typer.Option(
            metavar="RECORDING",
            help="Find the dictionary, ids and layout of the boards filmed.",
            is_eager=True,
            callback=_default_to_boards_yaml,
        ),
    ] = None,
    use: UseOption = None,
    width: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="With --identify: the whole pattern's width, as measured."),
    ] = None,
    square_size: Annotated[
        float | None, typer.Option(metavar="METRES", help="Or the side of a ChArUco board's square.")
    ] = None,
    marker_size: Annotated[
        float | None, typer.Option(metavar="METRES", help="Or the side of a marker, with its black border.")
    ] = None,
) -> None:
    """Write boards as a PDF to print at true size, or identify boards that someone else printed."""
    lengths = {"--width": width, "--square-size": square_size, "--marker-size": marker_size}
    measured = {option: length for option, length in lengths.items() if length is not None}
    if identify is not None:
        if boards_file or only or verification:
            fix = "Leave out the boards, --only and --verification."
            raise InputError.at("--identify", "this reads a recording, and prints nothing", fix)
        _identify(identify, use or [], measured, output)
    elif measured or use:
        option = next(iter(measured), "--use")
        raise InputError.at(option, "this serves only to identify boards", "Add --identify, or leave it out.")
    else:
        _print(output, boards_file, paper, only, verification)


def _identify(recording: Path, use: list[str], measured: dict[str, float], output: Path) -> None:
    from p365_core.formats.boards import MAX_LENGTH_M, write_boards
    from p365_gt.frontend.identification.identify import identify_recording

    if len(measured) > 1:
        raise InputError.at(" and ".join(measured), "one length gives all the others", "Give the longest.")
    for option, length in measured.items():
        if not _MIN_MEASURED_M < length <= MAX_LENGTH_M:
            raise InputError.at(option, f"{length:g} is no printed length in metres", "Give it in metres.")
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError.at(output, "the result is a boards file", "End its name with .yaml.")
    if measured and os.path.lexists(output):
        raise InputError.at(output, "this file exists, and is never replaced", "Choose another name with -o.")
    found = identify_recording(recording, use)
    print("\n".join(found.describe()))
    if not measured:
        print(
            f"To write {output}, measure one length, and give it as --width, --square-size or --marker-size."
        )
        return
    board_set = found.measured(*measured.popitem())
    layout = board_set[0].layout
    across, down = (1000 * side for side in layout.size)
    print(
        f"A marker is then {1000 * layout.marker_size:.2f} mm, and the pattern {across:.1f} x {down:.1f} mm."
    )
    write_boards(output, board_set)
    print(f"Wrote {output}.")


def _print(output: Path, boards_file: Path | None, paper: str, only: str | None, verification: bool) -> None:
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
