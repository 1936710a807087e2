"""The whole `p365 eval` process on two TUM files, against evo_ape."""

from benchmarks.harness.measuring import P365, Row, data_set, measure
from benchmarks.harness.oracles import oracle


def run() -> list[Row]:
    files = [data_set("trajectories") / f"freiburg1_xyz-{name}.txt" for name in ("groundtruth", "rgbdslam")]
    theirs = measure(oracle("evo_ape", "evo"), "tum", *files, "-as", repeats=5)
    ours = measure(P365, "eval", *files, repeats=5)
    return [
        Row("evo_ape", theirs.cpu, "s CPU"),
        Row("p365 eval", ours.cpu, "s CPU"),
        Row("p365 eval / evo_ape", ours.cpu / theirs.cpu, at_most=1),
    ]
