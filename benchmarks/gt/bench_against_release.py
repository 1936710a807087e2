"""The working tree against the last release, side by side: CPU, peak memory, poses and sigmas.

`make bench ARGS=against_release` runs every workload. To choose, run this module from the root:

    PYTHONPATH=tests python -m benchmarks.gt.bench_against_release gt_speed gt_motion --repeats 3
"""

import argparse
import functools
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import agreement, loops
from benchmarks.harness.measuring import P365, Cost, Row, Skipped, data_set, measure
from benchmarks.harness.release import Installation, release, working_tree
from benchmarks.harness.report import report
from p365_core.formats.trajectories import read_trajectory

MAX_CPU_RATIO = 1.15
MAX_SELF_CALIBRATING_CPU_RATIO = 1.3  # on a minute's take, whose flaws the release does not solve
MAX_MEMORY_RATIO = 1.2

Arguments = tuple[object, ...]


def _site(folder: Path, recording: str) -> Arguments:
    return folder / recording, "--camera", folder / "camera.yaml", "--boards", folder / "boards.yaml"


def _simulate(folder: Path, *options: object) -> None:
    if not (folder / "truth.txt").exists():
        measure(P365, "simulate", "-o", folder, "--camera", "pinhole", *options)


def _rendered_floor(_folder: Path, _size: float) -> Arguments:
    data = data_set("rendered-floor")
    return "gt", data / "main.mp4", "--camera", data / "intrinsics", "--boards", data / "boards.yaml"


def _many_boards(folder: Path, frames: float) -> Arguments:
    _simulate(folder, "--detections", "--size", "1280x720", "--count", 50, "--duration", frames / 60)
    return "gt", *_site(folder, "detections.csv")


def _rolling_video(folder: Path, frames: float) -> Arguments:
    _simulate(folder, "--size", "1920x1080", "--fps", 30, "--duration", frames / 30, "--readout", 0.016)
    return "gt", *_site(folder, "recording.mp4")


def _flawed_video(folder: Path, frames: float) -> Arguments:
    _simulate(folder, "--size", "1280x720", "--fps", 30, "--duration", frames / 30, "--flaws", "random")
    return "gt", *_site(folder, "recording.mp4")


def _inertial_walk(folder: Path, frames: float) -> Arguments:
    motion = "--fps", 30, "--duration", frames / 30, "--readout", 0.016
    _simulate(folder, "--detections", "--imu", "--size", "1280x720", *motion)
    return "gt", *_site(folder, "detections.csv"), "--imu", folder / "imu.csv"


def _photos(_folder: Path, _size: float) -> Arguments:
    return "reconstruct", data_set("theta-flat") / "images", "--camera", "equirect"


def _loop(folder: Path, metres: float) -> Arguments:
    fps, image_size = (10.0, None) if metres >= 40 else (6.0, (368, 360))
    if not (folder / "truth.txt").exists():
        loops.simulate(folder, metres, fps, image_size)
    return "reconstruct", *_site(folder, "recording.mp4"), "--imu", folder / "imu.csv"


@dataclass(frozen=True)
class Workload:
    """`prepare(folder, size)` makes the input and returns the command. The small size is the warm-up."""

    prepare: Callable[[Path, float], Arguments]
    size: float = 0
    small_size: float = 0
    has_flaws: bool = False


# Most are named after the benchmark whose input they repeat.
WORKLOADS = {
    "gt_speed": Workload(_rendered_floor),
    "gt_scale_short": Workload(_many_boards, 3_600, 60),
    "gt_scale_long": Workload(_many_boards, 36_000, 60),
    "gt_motion_video": Workload(_rolling_video, 240, 45),
    "gt_flawed_minute": Workload(_flawed_video, 1_800, 45, has_flaws=True),
    "gt_motion_imu_short": Workload(_inertial_walk, 900, 240),
    "gt_motion_imu_long": Workload(_inertial_walk, 9_000, 240),
    "reconstruct_photos": Workload(_photos),
    "reconstruct_loop": Workload(_loop, 40, 10),
}


def _run_once(side: Installation, command: Arguments, scratch: Path) -> tuple[Cost, Path]:
    """Every run has fresh folders, so that nothing is resumed."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    work = ("--work", folder / "work") if command[0] == "reconstruct" else ()
    return side.measure(*command, *work, "-o", folder / "result", "--json"), folder / "result"


def _cost_rows(old: Sequence[Cost], new: Sequence[Cost], max_cpu_ratio: float) -> Iterator[Row]:
    """The least of the repeats counts, since other work on the machine can only add to a figure."""
    for name, field, unit, bound in (
        ("CPU", "cpu", "s", max_cpu_ratio),
        ("peak memory", "memory", "GB", MAX_MEMORY_RATIO),
    ):
        before, after = (min(getattr(cost, field) for cost in costs) for costs in (old, new))
        yield Row(f"  {name} of the release", before, unit)
        yield Row(f"  {name} / the release's", after / before, at_most=bound)


def _agreement_rows(old: Path, new: Path, same_model: bool) -> Iterator[Row]:
    """Poses and sigmas have bounds only where both sides solve the same model."""
    before, after = (read_trajectory(result).trajectory for result in (old, new))
    common, *rows = np.intersect1d(before.stamps, after.stamps, return_indices=True)
    tables = [
        agreement.PoseTable.of(trajectory.world_from_body[index], trajectory.covariances[index])
        for trajectory, index in zip((before, after), rows, strict=True)
    ]
    max_difference = agreement.MAX_POSE_DIFFERENCE_SIGMAS if same_model else None
    max_change = 100 * agreement.MAX_SIGMA_CHANGE if same_model else None
    yield Row("  frames that only the release posed", len(before.stamps) - len(common), at_most=0)
    yield Row("  largest difference of a pose", agreement.pose_difference(*tables), "sigma", max_difference)
    yield Row("  largest change of a sigma", 100 * agreement.sigma_change(*tables), "%", max_change)
    yield Row("  sigmas / the release's, median", float(np.median(tables[1].sigmas / tables[0].sigmas)))


def _error_rows(side: str, cost: Cost, result: Path, site: Path) -> Iterator[Row]:
    """A reconstruction's own errors, which are what counts where the models differ."""
    yield Row(f"  {side}: mean reprojection error", json.loads(cost.stdout)["reprojection_mean_px"], "px")
    if (site / "truth.txt").exists():
        errors = loops.errors_of(result, site)
        yield Row(f"  {side}: position RMS", 1000 * errors.rms, "mm")
        yield Row(f"  {side}: errors inside 3 sigma", 100 * errors.inside, "%")


def _compare(
    name: str, sides: Sequence[Installation], options: argparse.Namespace, scratch: Path
) -> Iterator[Row]:
    workload = WORKLOADS[name]

    def site_of(size: float) -> Path:
        return (options.inputs or scratch) / f"{workload.prepare.__name__.strip('_')}-{size}"

    size = workload.small_size if options.small else workload.size
    command = workload.prepare(site_of(size), size)
    if not options.warm:
        for side in sides:
            _run_once(side, workload.prepare(site_of(workload.small_size), workload.small_size), scratch)

    # In the order AB BA AB, so that a slow spell of the machine does not fall on one side alone.
    runs: list[list[tuple[Cost, Path]]] = [[], []]
    for repeat in range(options.repeats):
        for index in (1, 0) if repeat % 2 else (0, 1):
            runs[index].append(_run_once(sides[index], command, scratch))

    (old_cost, old_result), (new_cost, new_result) = runs[0][0], runs[1][0]
    yield Row(f"{name}: frames posed", json.loads(new_cost.stdout)["posed"])
    old_costs, new_costs = ([cost for cost, _ in each] for each in runs)
    yield from _cost_rows(
        old_costs, new_costs, MAX_SELF_CALIBRATING_CPU_RATIO if workload.has_flaws else MAX_CPU_RATIO
    )
    yield from _agreement_rows(
        old_result, new_result, same_model=command[0] == "gt" and not workload.has_flaws
    )
    if command[0] == "reconstruct":
        yield from _error_rows("release", old_cost, old_result, site_of(size))
        yield from _error_rows("working tree", new_cost, new_result, site_of(size))


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=str(__doc__).splitlines()[0])
    add = parser.add_argument
    add("workloads", nargs="*", help=f"Names, or their beginnings: {', '.join(WORKLOADS)}.")
    add("--release", type=Path, default=os.environ.get("P365_RELEASE"), help="A checkout (P365_RELEASE).")
    add(
        "--python",
        type=Path,
        default=os.environ.get("P365_RELEASE_PYTHON"),
        help="The release's interpreter.",
    )
    add("--inputs", type=Path, help="A folder that keeps the simulated inputs for the next run.")
    add("--repeats", type=int, default=2, help="Runs of each side.")
    add("--small", action="store_true", help="Small inputs, to try the benchmark itself.")
    add("--warm", action="store_true", help="Both sides' kernels are compiled, so make no run for that.")
    options = parser.parse_args(arguments)
    if unknown := [
        word for word in options.workloads if not any(name.startswith(word) for name in WORKLOADS)
    ]:
        parser.error(f"no workload starts with {unknown[0]}; they are {', '.join(WORKLOADS)}")
    return options


def run(arguments: Sequence[str] = ()) -> Iterator[Row]:
    options = _parse(arguments)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        sides = release(scratch / "release", options.release, options.python), working_tree(scratch / "tree")
        for name in WORKLOADS:
            if name.startswith(tuple(options.workloads) or ""):
                try:
                    yield from _compare(name, sides, options, scratch)
                except Skipped as reason:
                    print(f"  {name} skipped: {reason}", flush=True)


if __name__ == "__main__":
    sys.exit(report("against_release", str(__doc__), functools.partial(run, sys.argv[1:])))
