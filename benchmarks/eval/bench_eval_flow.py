"""Flow and its AUC for 400 poses, warm, against Princeton365's released scorer."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from benchmarks.harness.measuring import Row, data_set, measure
from benchmarks.harness.oracles import oracle
from p365_core import Lens
from p365_eval import evaluate
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.depth import load_depth
from p365_eval.inputs.reference import read_sequence
from p365_eval.protocols import protocol_named

_DISTORTION = (-0.05, 0.01, 0.0005, -0.0005)


def _least_cpu(work: Callable[[], object]) -> float:
    times = []
    for _ in range(10):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def run() -> list[Row]:
    case, script = data_set("flow-auc") / "near_unimodal", Path(__file__).with_name("released_flow.py")
    printed = measure(oracle("python", "princeton365"), script, case).stdout
    theirs = json.loads(printed.splitlines()[-1])  # evo prints a line when it is first imported
    ours = evaluate(case, case / "estimate.txt", protocol="princeton365")
    view = FlowScene(read_sequence(case).lens.resized((3840, 2160)), load_depth(case))
    distorted = replace(view, lens=Lens("pinhole", view.lens.parameters[:4] + _DISTORTION, view.lens.size))
    default, released = protocol_named("default"), protocol_named("princeton365")
    # A new view has to build its depth rule again. The mixture fit is left out, as it is for their scorer.
    spent = {
        "default": _least_cpu(lambda: default.flow(replace(view), ours.aligned)),
        "default, distorted lens": _least_cpu(lambda: default.flow(replace(distorted), ours.aligned)),
        "princeton365": _least_cpu(lambda: released.flow(view, ours.aligned)),
    }
    return [
        Row("released scorer", theirs["cpu"], "s CPU"),
        *(Row(name, 1000 * cpu, "ms CPU") for name, cpu in spent.items()),
        *(
            Row(f"{name} / released scorer", 100 * cpu / theirs["cpu"], "%", at_most=0.5)
            for name, cpu in spent.items()
        ),
        Row("difference in Flow AUC", abs(ours.summary["flow_auc"] - theirs["flow_auc"]), at_most=0.05),
    ]
