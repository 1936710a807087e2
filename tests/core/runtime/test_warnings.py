"""Warnings reach a result whatever the logging level, and each has a documented code."""

import ast
import json
import logging
import re
import threading

import pytest

from p365_core import Lens, Rig
from p365_core.runtime.warnings import Notice, recorded, warn, warning_fields
from support import CHECKOUT

SOURCES = {path: ast.parse(path.read_text()) for path in sorted(CHECKOUT.glob("src/*/p365_*/**/*.py"))}


@pytest.fixture(params=["at ERROR", "disabled"])
def silenced(request):
    root = logging.getLogger()
    level = root.level
    if request.param == "disabled":
        logging.disable()
    else:
        root.setLevel(logging.ERROR)
    yield
    logging.disable(logging.NOTSET)
    root.setLevel(level)


def test_a_warning_is_recorded_once_in_every_open_block_and_logged(caplog):
    warn("early", "before any block")
    with recorded() as outer:
        warn("first", "100% sure")
        with recorded() as inner:
            warn("second", "again")
            warn("second", "again")
    assert inner == [Notice("second", "again")]
    assert warning_fields(outer) == {"warnings": ["100% sure", "again"], "warning_codes": ["first", "second"]}
    assert (caplog.records[1].name, caplog.records[1].getMessage()) == (__name__, "100% sure")


def test_another_threads_warnings_are_recorded_on_request():
    with recorded() as own, recorded(every_thread=True) as every:
        thread = threading.Thread(target=warn, args=("code", "from a thread"))
        thread.start()
        thread.join()
    assert (own, every) == ([], [Notice("code", "from a thread")])


def test_a_summary_keeps_its_warnings_when_logging_is_silenced(silenced, tmp_path, caplog):
    """One row of the reference is repeated, which the reader reports."""
    from p365_eval import evaluate

    header, *rows = (CHECKOUT / "tests/format1/truth.txt").read_text().splitlines(keepends=True)
    (tmp_path / "reference.txt").write_text("".join([header, *rows, rows[3]]))
    evaluate(tmp_path / "reference.txt", CHECKOUT / "tests/format1/truth.txt", output=tmp_path / "score")
    summary = json.loads((tmp_path / "score/score.json").read_text())
    assert len(summary["warnings"]) == len(summary["warning_codes"]) > 0
    assert not caplog.records


def test_ground_truth_keeps_the_decoding_threads_warning_when_logging_is_silenced(silenced, tmp_path):
    pytest.importorskip("gtsam")
    from p365_capture import open_recording
    from p365_gt import ground_truth
    from support.files.recording_files import EPOCH, BagFile
    from support.scenes.sites import floor_site

    site = floor_site(
        count=4, seconds=0.6, fps=10, rig=Rig.single(Lens("pinhole", (520, 520, 320, 240), (640, 480)))
    )
    site.describe(tmp_path)
    frames = list(open_recording(site.film(tmp_path / "walk.mp4"), tmp_path / "rig.yaml").frames())
    bag = BagFile(tmp_path / "bag")
    for frame in (*frames, frames[-1]):
        bag.image("/image", EPOCH + frame.stamp, frame.images[0])
    summary = ground_truth(bag.write(), boards=tmp_path / "boards.yaml", camera=tmp_path / "rig.yaml").summary
    assert "stamps_not_increasing" in summary["warning_codes"]
    assert len(summary["warnings"]) == len(summary["warning_codes"])


def calls():
    for path, module in SOURCES.items():
        yield from ((path, node) for node in ast.walk(module) if isinstance(node, ast.Call))


def called_name(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


def codes_in_source():
    """The literal first arguments of `Notice` and of functions that take a `code` first.

    A module named warnings.py may also yield pairs of a code and a message.
    """
    takers = {"Notice"}
    for node in (node for module in SOURCES.values() for node in ast.walk(module)):
        if isinstance(node, ast.FunctionDef):
            first = next((each for each in node.args.args if each.arg not in ("self", "cls")), None)
            if first and first.arg == "code" and ast.unparse(first.annotation) == "str":
                takers.add(node.name)
    codes = set()
    for _, call in calls():
        if called_name(call) in takers and call.args:
            first = call.args[0]
            choices = (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,)
            assert not any(isinstance(each, ast.JoinedStr) for each in choices), ast.unparse(call)
            codes |= {each.value for each in choices if isinstance(each, ast.Constant)}
    for node in (node for path in SOURCES if path.name == "warnings.py" for node in ast.walk(SOURCES[path])):
        if isinstance(node, ast.Yield) and isinstance(node.value, ast.Tuple):
            codes.add(ast.literal_eval(node.value.elts[0]))
    return codes


def test_the_codes_in_the_source_are_those_in_the_manual():
    documented = re.findall(r"^\| `(\w+)` \|", (CHECKOUT / "docs/warnings.md").read_text(), re.MULTILINE)
    assert sorted(documented) == sorted(codes_in_source())
    assert all(re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", code) for code in documented)


def test_no_warning_is_logged_without_a_code():
    """A node may report its state through ROS's own logger."""
    bare = [
        f"{path.relative_to(CHECKOUT)}:{call.lineno}"
        for path, call in calls()
        if called_name(call) == "warning"
        and not re.fullmatch(r".*get_logger\(\)|self\.ros_logger", ast.unparse(call.func.value))
    ]
    assert bare == []
