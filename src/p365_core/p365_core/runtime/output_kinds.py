"""The kinds of result that p365 writes, and how each is recognised where no manifest lists it.

A folder has no manifest if p365 0.1 wrote it, or if it was copied without its hidden files. Single files
never have one. The file lists here describe p365 0.1, and do not grow when a command gains a file.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Document = dict[str, Any]

_TUM_HEADER = "# format: 1, world_from_{}: stamp x y z qx qy qz qw\n"
_SCORE_FILES = ("score.json", "poses.csv", "report.html")


@dataclass(frozen=True)
class FolderKind:
    """A kind of result folder, known by its `main_file`.

    Without a manifest, the main file must be of format 1 and have all of `keys`. The result then consists of
    it, of `files`, and of what `more_files` finds from the folder and the main file's content.
    """

    main_file: str
    keys: tuple[str, ...]
    files: tuple[str, ...] = ("report.html",)
    more_files: Callable[[Path, Document], Iterable[str]] = lambda *_: ()

    def files_without_manifest(self, folder: Path) -> list[str] | None:
        """The relative paths of the result's files, or None if the main file is missing or not p365's."""
        try:
            document = _read_main_file(folder / self.main_file)
            if document["format"] != 1 or not set(self.keys) <= set(document):
                return None
            return [self.main_file, *self.files, *map(str, self.more_files(folder, document))]
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return None


@dataclass(frozen=True)
class FileKind:
    """A kind of single-file result. `wrote` tells from its content whether p365 wrote a file as this kind."""

    wrote: Callable[[Path], bool]


def _read_main_file(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(path)
    if path.suffix == ".json":
        return json.loads(path.read_bytes())
    if path.suffix == ".txt":
        return {"format": 1} if _first_line(path) == _TUM_HEADER.format("rig") else {}
    import yaml

    try:
        return yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(path) from error


def _first_line(path: Path) -> str:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline(1000)


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8", errors="replace").splitlines() if path.is_file() else []


def _matching(folder: Path, pattern: str) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.glob(pattern)]


def _ground_truth_files(folder: Path, summary: Document) -> Iterator[str]:
    if "name: /p365/gt/pose" in "".join(_lines(folder / "bag/metadata.yaml")):
        yield from ("bag/bag.db3", "bag/metadata.yaml")
    if summary["settings"].get("sensors") or summary["settings"].get("stamps"):
        for path in filter(Path.is_file, folder.glob("sensors/*.txt")):
            if _first_line(path) == _TUM_HEADER.format(path.stem):
                yield from (f"sensors/{path.name}", f"sensors/{path.stem}.csv")
    if summary.get("other_cameras"):
        yield "whole_rig.yaml"
    if "keyframes" in summary:  # a reconstruction
        yield "points.ply"
        for name in ("cameras", "frames", "images", "points3D", "rigs"):
            yield f"colmap/sparse/0/{name}.bin"
        yield from _matching(folder, f"colmap/images/view[0-9][0-9]/{'[0-9]' * 6}.jpg")


def _listed_files(_: Path, summary: Document) -> list[str]:
    """Tables and figures are too many to foresee, so the main file lists them."""
    return list(summary.get("files", ()))


def _score_files(folder: Path, score: Document) -> Iterator[str]:
    yield from _listed_files(folder, score)
    if "results" not in score:
        if not {"pairs", "coverage", "alignment"} <= set(score):
            raise KeyError("pairs")
        yield from _SCORE_FILES
        return
    if "files" in score:
        return
    yield from ("comparison.md", "comparison.csv", "comparison.tex")
    methods = list(dict.fromkeys(result["method"] for result in score["results"]))
    for result in score["results"]:
        if "error" not in result:
            method = re.sub(r"[^\w.-]+", "_", result["method"])[-100:]
            run = f"runs/{methods.index(result['method']) + 1}-{method}"
            run += f"/{result['sequence']}" if score["means"] else ""
            yield from (f"{run}/{name}" for name in _SCORE_FILES)


def _floorplan_files(folder: Path, _: Document) -> Iterator[str]:
    if (path := folder / "trajectory.txt").is_file() and "1, plan_from_rig:" in _first_line(path):
        yield path.name


def _intrinsics_files(_: Path, summary: Document) -> Iterator[str]:
    for camera in summary["cameras"]:
        name = re.sub(r"\W", "_", camera)
        yield f"export/{name}_camera_info.yaml"


def _vignette_files(_: Path, summary: Document) -> list[str]:
    return ["vignette.png"] if summary["vignette"] else []


def _view_files(_: Path, index: Document) -> list[str]:
    return [view[key] for view in index["views"].values() for key in ("video", "camera")]


def _simulation_files(folder: Path, _: Document) -> Iterator[str]:
    """A simulation has one recording, or else the ZED's files. Of several recordings, none is claimed."""
    if not (folder / "truth_map.yaml").is_file():
        raise FileNotFoundError("truth_map.yaml")
    found = [
        name for name in ("recording.mp4", "recording.insv", "detections.csv") if (folder / name).exists()
    ]
    if len(found) == 1:
        yield found[0]
    if not found:
        yield from ("mounts.yaml", "zed.yaml")
    elif any(line.startswith("imu:") for line in _lines(folder / "truth_camera.yaml")):
        yield "imu.csv"


def _export_files(folder: Path, about: Document) -> Iterator[str]:
    """`entries` are the top-level names. The format's own index tells what lies in the subfolders."""
    yield from (name for name in about["entries"] if not (folder / name).is_dir())
    if about["kind"] == "colmap":
        yield from (f"sparse/0/{name}.txt" for name in ("cameras", "images", "points3D"))
        for line in _lines(folder / "sparse/0/images.txt"):
            if image := re.fullmatch(r"(?:\S+ ){9}(\S+_\d{6,}\.jpg)", line):
                yield f"images/{image[1]}"
    elif about["kind"] == "nerfstudio" and (folder / "transforms.json").is_file():
        yield from (frame["file_path"] for frame in _read_main_file(folder / "transforms.json")["frames"])
    elif about["kind"] == "euroc":
        for sensor in (*_matching(folder, "mav0/cam[0-9]*"), "mav0/state_groundtruth_estimate0"):
            if _lines(folder / sensor / "sensor.yaml")[:1] == ["%YAML:1.0"]:
                yield from (f"{sensor}/sensor.yaml", f"{sensor}/data.csv")
                rows = (line.split(",") for line in _lines(folder / sensor / "data.csv")[1:])
                yield from (f"{sensor}/data/{row[1]}" for row in rows if len(row) == 2)


# `gt`, `gt_node` and `reconstruct` replace each other's results.
GROUND_TRUTH = FolderKind(
    "summary.json",
    ("version", "frames", "posed", "left_out", "settings"),
    ("trajectory.txt", "frames.csv", "map.yaml", "rig.yaml", "report.html"),
    _ground_truth_files,
)
FLOORPLAN = FolderKind(
    "floorplan.json", ("plan_from_cloud", "on_walls"), ("overlay.png", "points.ply"), _floorplan_files
)
FLOOR_MARKERS = FolderKind("markers.json", ("points", "blunders", "mirrored"))
SCORE = FolderKind("score.json", ("protocol",), (), _score_files)
DIFFICULTY = FolderKind("difficulty.json", ("recording", "unmeasured", "p90"), ("flow.csv", "report.html"))
INTRINSICS = FolderKind(
    "intrinsics.json",
    ("version", "cameras", "warnings", "settings"),
    ("rig.yaml", "export/camchain.yaml", "report.html"),
    _intrinsics_files,
)
RIG = FolderKind("rig.json", ("version", "cameras", "warnings", "settings"), ("rig.yaml", "report.html"))
PHOTOMETRIC = FolderKind(
    "photometric.json", ("version", "response", "vignette"), ("pcalib.txt", "report.html"), _vignette_files
)
CLOCKS = FolderKind("time.json", ("offset", "offset_sigma", "by"))
HANDEYE = FolderKind("handeye.json", ("hand_from_eye", "base_from_target"), ("reference.txt", "report.html"))
MOCAP = FolderKind(
    "mocap.json",
    ("version", "mount_from_rig", "board"),
    ("rig.yaml", "mount_from_rig.txt", "body_from_board.txt", "report.html"),
)
VERIFICATION = FolderKind("verification.json", ("version", "passed", "history"))
VIEWS = FolderKind("views.yaml", ("recording", "first_stamp", "views"), (), _view_files)
SIMULATION = FolderKind(
    "truth.txt", (), ("camera.yaml", "boards.yaml", "truth_camera.yaml", "truth_map.yaml"), _simulation_files
)
BATCH = FolderKind(
    "batch.json", ("manifest", "counts", "sequences"), ("batch.csv", "report.html"), _listed_files
)
PLAN = FolderKind(
    "plan.json",
    ("position_sigma", "places", "tapes"),
    ("plan.yaml", "boards.yaml", "camera.yaml", "boards.pdf", "placement.pdf", "error_map.png"),
)
EXPORT = FolderKind("export.json", ("kind", "source", "entries"), (), _export_files)

FOLDER_KINDS = [kind for kind in list(globals().values()) if isinstance(kind, FolderKind)]


def _text_file(header: str, row: str, comment: str = "") -> FileKind:
    """A text file with a fixed header and perhaps a `comment`, whose every other line is a `row`.

    All three are regular expressions.
    """

    def wrote(path: Path) -> bool:
        with path.open(encoding="ascii", errors="replace", newline="") as file:
            head = "".join(file.readline(1000) for _ in range(header.count("\n")))
            first = file.readline(1000)
            if comment and re.fullmatch(comment, first):
                first = file.readline(1000)
            if not re.fullmatch(header, head) or not re.fullmatch(f"{row}\n", first):
                return False
            return all(re.fullmatch(f"{row}\n", line) for line in file)

    return FileKind(wrote)


def _is_boards_pdf(path: Path) -> bool:
    """A viewer saves annotations after the first end-of-file mark, so an annotated copy does not count."""
    content = path.read_bytes()
    return (
        b"/Title (p365 boards)" in content and content.endswith(b"%%EOF\n") and content.count(b"%%EOF") == 1
    )


_DECIMAL = r"-?\d+\.\d{9}"

TUM_FILE = _text_file(
    _TUM_HEADER.format("(rig|body)"), f"{_DECIMAL}( {_DECIMAL}){{7}}", r"# body_frame: \S+\n"
)
KITTI_POSES = _text_file("", f"{_DECIMAL}( {_DECIMAL}){{11}}")
KITTI_TIMES = _text_file("", _DECIMAL)
NUMBERED_POSES = _text_file("", rf"\d+( {_DECIMAL}| nan){{7}}")
CROSSINGS = _text_file(
    "# format: 1, a 2D reference in .*\n# stamp x y\n", rf"{_DECIMAL}( -?\d+\.\d{{6}}){{2}}"
)
BOARDS_PDF = FileKind(_is_boards_pdf)
