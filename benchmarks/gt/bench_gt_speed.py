"""The whole `p365 gt` process on rendered-floor, warm, against decoding and detectMarkers."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness.measuring import P365, Row, data_set, measure


def run() -> list[Row]:
    data, script = data_set("rendered-floor"), Path(__file__).with_name("baseline.py")
    video = data / "main.mp4"
    site = "--camera", data / "intrinsics", "--boards", data / "boards.yaml"
    runs, decodings, baselines = [], [], []
    with tempfile.TemporaryDirectory() as output:
        # In turn, and the best of each, so that a slow spell of the machine does not fall on one side alone.
        for _ in range(3):
            runs.append(measure(P365, "gt", video, *site, "-o", output))
            decodings.append(float(measure(sys.executable, script, video).stdout))
            baselines.append(float(measure(sys.executable, script, video, "detect").stdout))
    ours, decoding, baseline = min(runs, key=lambda cost: cost.cpu), min(decodings), min(baselines)
    return [
        Row("decoding alone", decoding, "s CPU"),
        Row("decoding and detectMarkers", baseline, "s CPU"),
        Row("p365 gt", ours.cpu, "s CPU"),
        Row("p365 gt / decoding and detectMarkers", ours.cpu / baseline, at_most=0.6),
        Row("p365 gt / decoding alone", ours.cpu / decoding),
        Row("cores in use (CPU / wall)", ours.cpu / ours.wall, at_least=1.2),
        Row("peak memory", ours.memory, "GB"),
    ]
