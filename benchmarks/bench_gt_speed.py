"""The whole `p365 gt` process on rendered-floor, warm, against decoding and detectMarkers."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import P365, Row, data_set, measure


def run() -> list[Row]:
    data, script = data_set("rendered-floor"), Path(__file__).with_name("baseline.py")
    video = data / "main.mp4"
    with tempfile.TemporaryDirectory() as output:
        command = (
            P365,
            "gt",
            video,
            "--camera",
            data / "intrinsics",
            "--boards",
            data / "boards.yaml",
            "-o",
            output,
        )
        ours = measure(*command, repeats=3)
    decoding = float(measure(sys.executable, script, video, repeats=2).stdout)
    baseline = float(measure(sys.executable, script, video, "detect", repeats=2).stdout)
    return [
        Row("decoding alone", decoding, "s CPU"),
        Row("decoding and detectMarkers", baseline, "s CPU"),
        Row("p365 gt", ours.cpu, "s CPU"),
        Row("p365 gt / decoding and detectMarkers", ours.cpu / baseline, at_most=0.6),
        Row("p365 gt / decoding alone", ours.cpu / decoding),
        Row("cores in use (CPU / wall)", ours.cpu / ours.wall, at_least=1.2),
        Row("peak memory", ours.memory, "GB"),
    ]
