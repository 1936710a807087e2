"""`p365 batch` with one worker and with two, split and unsplit, and what all of Princeton365 would cost."""

import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Row, Skipped, data_set
from p365_capture.recordings.recording import open_stream
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_dataset.commands.batch import DEFAULT_CHUNK
from p365_gt.frontend.tracker import LEAD_IN

SEQUENCES, FRAMES = 365, 2_100_000
_FPS = 30


@dataclass(frozen=True)
class Scene:
    title: str
    folder: Path
    camera: str


def _there_and_back(scene: Scene, path: Path, frames: int) -> Path:
    """A longer walk, which keeps coming back to boards that the tracker has seen."""
    images = [image for _, image in islice(open_stream(scene.folder / "main.mp4").read(False), frames)]
    with VideoWriter(path, images[0].shape[::-1], _FPS, crf=20) as video:
        for number, image in enumerate(islice(cycle(images + images[-2:0:-1]), frames)):
            video.write(image, round(number * SECOND / _FPS))
    return path


def _batch(scene: Scene, videos: list[Path], output: Path, workers: int, chunk: int = 0) -> float:
    """Seconds, on a core for each worker: one worker alone would decode on the other's."""
    manifest = {
        "gt": {"boards": str(scene.folder / "boards.yaml"), "camera": scene.camera},
        "sequences": {f"s{number}": {"recording": str(video)} for number, video in enumerate(videos)},
    }
    (file := output.with_suffix(".json")).write_text(json.dumps(manifest))
    command = [P365, "batch", file, "-o", output, "--workers", str(workers), "--chunk", str(chunk)]
    cores, start = os.sched_getaffinity(0), time.perf_counter()
    os.sched_setaffinity(0, sorted(cores)[:workers])
    try:
        subprocess.run(command, check=True, capture_output=True)
    finally:
        os.sched_setaffinity(0, cores)
    return time.perf_counter() - start


def _difference(split: Path, whole: Path) -> list[Row]:
    ours, theirs = (read_trajectory(folder).trajectory for folder in (split, whole))
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in (split, whole)]
    _, first, second = np.intersect1d(ours.stamps, theirs.stamps, return_indices=True)
    errors = poses.invert(theirs.world_from_body[second]) @ ours.world_from_body[first]
    distances, sigma = np.linalg.norm(errors[:, :3, 3], axis=1), summaries[1]["sigma_position_median"]
    rms = float(np.sqrt(np.mean(distances**2)))
    return [
        Row(
            "  split: frames that only one of the two posed",
            len(ours) + len(theirs) - 2 * len(first),
            at_most=0,
        ),
        Row(
            "  split: sightings, of the unsplit's",
            100 * summaries[0]["sightings"] / summaries[1]["sightings"],
            "%",
        ),
        Row("  split: positions differ, RMS", 1e6 * rms, "um"),
        Row("  split: positions differ, at most", 1e6 * distances.max(), "um"),
        Row("  split: rotations differ, at most", np.degrees(poses.angle(errors)).max(), "deg"),
        Row("  split: RMS difference / the poses' median uncertainty", rms / sigma, at_most=1),
    ]


def _measure(scene: Scene, scratch: Path, frames: int) -> list[Row]:
    long, short = (_there_and_back(scene, scratch / f"{n}.mp4", n) for n in (frames, frames // 20))
    _batch(scene, [short], scratch / "warm", 1)  # compiles the kernels, if need be
    brief, briefs = (_batch(scene, [short] * count, scratch / f"short{count}", 1) for count in (2, 6))
    one, two = (_batch(scene, [long] * 2, scratch / f"long{workers}", workers) for workers in (1, 2))
    again = _batch(scene, [long] * 2, scratch / "long2", 2)
    _batch(scene, [long], scratch / "split", 2, -(-frames // 3))
    per_frame = (one - brief) / 2 / (frames - frames // 20)
    per_sequence = max((briefs - brief) / 4 - per_frame * (frames // 20), 0)
    seams = SEQUENCES * (np.ceil(FRAMES / SEQUENCES / DEFAULT_CHUNK) - 1)
    hours = (per_frame * (FRAMES + seams * LEAD_IN) + per_sequence * SEQUENCES) / 3600
    return [
        Row(f"{scene.title}: 2 x {frames} frames, one worker", one, "s"),
        Row("  two workers", two, "s"),
        Row("  speed-up", one / two),
        Row("  again, with nothing changed", again, "s"),
        Row("  a frame, tracked and solved", 1000 * per_frame, "ms"),
        Row("  a sequence, besides its frames", per_sequence, "s"),
        Row("  365 sequences, 2.1 million frames: one worker", hours, "h"),
        Row("  365 sequences, 2.1 million frames: two workers", hours * two / one, "h"),
        *_difference(scratch / "split/gt/s0", scratch / "long1/gt/s0"),
    ]


def run(frames: int = 1200) -> list[Row]:
    if len(os.sched_getaffinity(0)) < 2:
        raise Skipped("it needs two cores")
    floor, sphere = data_set("rendered-floor"), data_set("rendered-sphere")
    scenes = (
        Scene("1920x1080 pinhole", floor, str(floor / "intrinsics")),
        Scene("3840x1920 sphere", sphere, "equirect"),
    )
    rows = []
    for scene, count in zip(scenes, (frames, frames // 2), strict=True):
        with tempfile.TemporaryDirectory() as scratch:
            rows += _measure(scene, Path(scratch), count)
    return rows
