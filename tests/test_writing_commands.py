"""Every command that writes keeps the user's files and its own inputs safe.

Each command runs twice, on the smallest input that it accepts. The refusals come before any work.
"""

import itertools
import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from p365_core import InputError
from p365_core.cli import app
from p365_core.runtime import output_kinds as kinds
from p365_core.runtime.output import MANIFEST, ResultFolder, recorded_files
from support.contract import board_points, write_rows
from support.folders import snapshot

# A word that starts with @ is an input, in the folder of the `inputs` fixture.
VIDEO = "@video/recording.mp4 --camera @video/camera.yaml"
BOARDS = "--boards @video/boards.yaml"
TRACKED = "@take/detections.csv --rig-poses @take/truth.txt --boards @take/boards.yaml"
FOLDERS = {
    "simulate": (kinds.SIMULATION, f"--camera @video/camera.yaml {BOARDS} --duration 0.2 --detections --imu"),
    "plan": (kinds.PLAN, "--room 3x4 --camera @video/camera.yaml --paper a2 --target 0.1"),
    "gt": (kinds.GROUND_TRUTH, f"{VIDEO} {BOARDS} --sensor cam0"),
    "reconstruct": (kinds.GROUND_TRUTH, "@sphere/recording.mp4 --camera @sphere/camera.yaml"),
    "views": (kinds.VIEWS, f"{VIDEO} --view ahead:fov=40,size=64x48"),
    "difficulty": (kinds.DIFFICULTY, "@video/recording.mp4"),
    "eval": (kinds.SCORE, "@gt @video/truth.txt --camera @video/camera.yaml"),
    "eval, with a figure": (kinds.SCORE, "@walk/truth.txt @one.txt --figures box"),
    "eval, of several": (kinds.SCORE, "@walk/truth.txt @one.txt @two.txt"),
    "survey markers": (kinds.FLOOR_MARKERS, "@distances.csv"),
    "floorplan": (kinds.FLOORPLAN, "@points.txt @plan.png --resolution 0.05 --trajectory @walk/truth.txt"),
    "calibrate intrinsics": (kinds.INTRINSICS, f"{VIDEO} {BOARDS} --force"),
    "calibrate rig": (
        kinds.RIG,
        "@dual/detections.csv --camera @dual/camera.yaml --boards @dual/boards.yaml",
    ),
    "calibrate photometric": (
        kinds.PHOTOMETRIC,
        f"@sweep --exposures @exposures.txt --wall {VIDEO} {BOARDS}",
    ),
    "calibrate time": (kinds.CLOCKS, "@walk/truth.txt @walk/imu.csv"),
    "calibrate handeye": (kinds.HANDEYE, "@one.txt @two.txt"),
    "calibrate mocap": (kinds.MOCAP, f"{TRACKED} --camera @take/camera.yaml"),
    "verify": (kinds.VERIFICATION, f"{TRACKED} --target-poses @target.txt --calibration @mocap"),
    "batch": (kinds.BATCH, "@manifest.yaml --workers 1"),
    **{
        f"export, {name}": (kinds.EXPORT, f"@gt --format {name} --recording {VIDEO}")
        for name in ("euroc", "colmap", "nerfstudio", "princeton365")
    },
}
# The files that a command writes, and its arguments. OUT is the folder that they go to.
FILES = {
    "boards": (["b.pdf"], "@video/boards.yaml --only 0 -o OUT/b.pdf"),
    "boards, the target": (["b.pdf"], "--verification -o OUT/b.pdf"),
    "survey crossings": (["walk.txt"], "@floor @crossings.csv -o OUT/walk.txt"),
    "calibrate time, a rig": (
        ["rig.yaml"],
        "@walk/truth.txt @walk/imu.csv --camera @walk/camera.yaml --write-rig OUT/rig.yaml",
    ),
    "export, tum": (["a.txt"], "@gt --format tum -o OUT/a.txt"),
    "export, kitti": (["a.txt", "a_times.txt"], "@gt --format kitti -o OUT/a.txt"),
    "export, submission": (["gt.txt"], "@gt --format submission -o OUT"),
}
NEEDS = {"reconstruct": "pycolmap", "batch": "distributed"}


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def command_line(name, text, inputs, out=""):
    words = [inputs / word[1:] if word[0] == "@" else word.replace("OUT", str(out)) for word in text.split()]
    return [*name.partition(",")[0].split(), *words]


def assert_refused(arguments, message, folder):
    before = snapshot(folder)
    with pytest.raises(InputError, match=message):
        run(*arguments)
    assert snapshot(folder) == before


def write_floor_inputs(folder):
    points = dict(zip("ABCDE", [0, 4, 5 + 3j, 2 + 5j, -1 + 3j], strict=True))
    rows = [[a, b, abs(points[a] - points[b])] for a, b in itertools.combinations(points, 2)]
    run(
        "survey",
        "markers",
        write_rows(folder / "distances.csv", "from,to,distance", rows),
        "-o",
        folder / "floor",
    )
    write_rows(folder / "crossings.csv", "marker,time", [("A", 1), ("B", 5), ("C", 8)])
    plan = np.full((200, 300), 255, np.uint8)
    cv2.polylines(plan, [np.array([(20, 20), (280, 20), (280, 120), (200, 180), (20, 180)])], True, 0, 2)
    cv2.imwrite(str(folder / "plan.png"), plan)
    rows, columns = np.nonzero(plan == 0)
    heights = np.random.default_rng(0).uniform(0.1, 2.5, len(rows))
    np.savetxt(folder / "points.txt", np.column_stack([0.05 * columns, 0.05 * (200 - rows), heights]))


def write_sweep(folder):
    light = np.exp(cv2.resize(np.random.default_rng(0).uniform(-3.5, 0, (6, 8)), (160, 120)))
    exposures = np.geomspace(0.05, 20, 12)
    (folder / "sweep").mkdir()
    for number, exposure in enumerate(exposures):
        image = 255 * (light * exposure).clip(0, 1) ** (1 / 2.2)
        cv2.imwrite(str(folder / f"sweep/{number}.png"), image.round().astype(np.uint8))
    np.savetxt(folder / "exposures.txt", exposures)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "marker.yaml").write_text(
        "boards: [{kind: marker, dictionary: DICT_4X4_1000, marker_size: 0.3}]"
    )
    for name, options in {
        "video": "--camera pinhole --size 640x480 --count 4 --duration 1 --fps 12",
        "sphere": "--size 768x384 --duration 3 --fps 2",
        "walk": "--camera pinhole --count 6 --duration 8 --fps 10 --detections --imu",
        "dual": "--camera dual-fisheye --count 6 --duration 6 --fps 5 --detections",
        "take": "--camera pinhole --boards @marker.yaml --duration 8 --fps 10 --detections",
    }.items():
        run(*command_line("simulate", options, folder), "-o", folder / name)
    for command, name in (("gt", "gt"), ("calibrate mocap", "mocap")):
        run(*command_line(command, FOLDERS[command][1], folder), "-o", folder / name)
    centre = board_points(folder / "take", 0, [0.15, 0.15, 0])
    np.savetxt(folder / "target.txt", [[stamp, *centre, 0, 0, 0, 1] for stamp in np.arange(80) / 10], "%.6f")
    for name in ("one.txt", "two.txt"):
        shutil.copy(folder / "walk/truth.txt", folder / name)
    sequence = {"reference": str(folder / "one.txt"), "estimates": {"slam": str(folder / "two.txt")}}
    (folder / "manifest.yaml").write_text(json.dumps({"sequences": {"walk": sequence}}))
    write_floor_inputs(folder)
    write_sweep(folder)
    return folder


def writing_commands(group, prefix=""):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if hasattr(command, "list_commands"):
            yield from writing_commands(command, f"{name} ")
        elif any("--output" in parameter.opts for parameter in command.params):
            yield prefix + name


def test_every_command_with_an_output_is_covered():
    covered = {name.partition(",")[0] for name in (*FOLDERS, *FILES)}
    assert set(writing_commands(typer.main.get_command(app))) == covered


@pytest.mark.parametrize("name", FOLDERS)
def test_a_command_that_writes_a_folder(name, inputs, tmp_path):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    (kind, text), out = FOLDERS[name], tmp_path / "out"
    arguments = [*command_line(name, text, inputs), "-o", out]

    # Another tool's file of the same name does not make a folder ours.
    out.mkdir()
    (out / kind.main_file).write_text('{"format": 1, "tool": "other"}')
    assert_refused(arguments, "holds no earlier", tmp_path)
    shutil.rmtree(out)

    with ResultFolder(out, kind):
        assert_refused(arguments, "another run is writing here", tmp_path)

    # Without its manifest, as p365 0.1 wrote it, the result is known file by file among the user's.
    run(*arguments)
    summary = (out / kind.main_file).read_text()
    assert summary.count('"warnings":') == summary.count('"warning_codes":')
    written = set(recorded_files(out, kind))
    mine = [folder / f"my{suffix}" for folder in (out, *out.glob("[!.]*/**/")) for suffix in (".txt", ".jpg")]
    for path in mine:
        path.write_text("mine")
    (out / MANIFEST).unlink()
    assert {file for file in recorded_files(out, kind) if (out / file).exists()} == written
    run(*arguments)
    assert set(recorded_files(out, kind)) == written
    assert {path.read_text() for path in mine} == {"mine"}

    content = (edited := out / max(written - {kind.main_file})).read_bytes()
    edited.write_bytes(content + b"\n")
    assert_refused(arguments, "was changed after p365 wrote it", tmp_path)
    edited.write_bytes(content)

    # Each input in turn is made a part of the earlier result, and named through a link.
    for index, given in enumerate(arguments[:-1]):
        if isinstance(given, Path):
            with ResultFolder(out, kind).staged() as staged:
                (shutil.copytree if given.is_dir() else shutil.copy)(given, staged / given.name)
            (link := tmp_path / str(index) / given.name).parent.mkdir()
            link.symlink_to(out / given.name)
            assert_refused([*arguments[:index], link, *arguments[index + 1 :]], "its own input", tmp_path)


@pytest.mark.parametrize("name", FILES)
def test_a_command_that_writes_single_files(name, inputs, tmp_path):
    files, text = FILES[name]
    arguments = command_line(name, text, inputs, tmp_path)
    for _ in ("new", "over its own"):
        run(*arguments)
    assert sorted(path.name for path in tmp_path.iterdir()) == files

    for path in (tmp_path / file for file in files):
        content = path.read_bytes()
        for foreign in (b"mine", b"", content + b"# my note\n"):
            path.write_bytes(foreign)
            assert_refused(arguments, "p365 did not write", tmp_path)
        for given in (each for each in arguments if isinstance(each, Path) and each.is_file()):
            path.unlink()
            path.symlink_to(given)
            assert_refused(arguments, "its own input", tmp_path)
        path.unlink()
        path.write_bytes(content)


def test_an_export_spares_the_recording_that_its_source_remembers(inputs):
    arguments = "export", inputs / "gt", "--format", "tum", "-o", inputs / "video/recording.mp4"
    assert_refused(arguments, "its own input", inputs / "video")
