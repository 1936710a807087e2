"""`p365 plan` for a room and a corridor: its CPU, its boards against a regular grid, and a filmed rehearsal.

Rendering the four videos takes most of the time.
"""

import json
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Row, measure
from p365_core.targets.board import Layout
from p365_gt.site.boards_pdf import largest_grid
from p365_gt.site.planning.planner import PlanOptions, planned_walk
from p365_gt.site.planning.prediction import Prediction
from p365_gt.site.planning.search import meets
from p365_gt.site.planning.visibility import Candidates
from support.scenes.sites import pose_errors, read_poses, rms


def sparsest_grid(options: PlanOptions, layout: Layout) -> float:
    """The boards of the widest centred square grid that keeps as many in view and meets the same target.

    Unlike a plan's, they may lie on the route itself. Only those that the walk sees are counted.
    """
    walk = planned_walk(options)
    for spacing in np.arange(3.0, 0.4, -0.05):
        grid = Candidates(walk, layout, walk.floor.grid(spacing).reshape(-1, 2))
        if (grid.spans_step.sum(0) >= walk.boards_needed).all():
            prediction = Prediction(grid, np.arange(len(grid.places)))
            if meets(prediction, options.target):
                return len(prediction.chosen)
    return np.nan


def _rehearsal(plan: Path, summary: dict) -> Iterator[Row]:
    take, result = plan.with_name("take"), plan.with_name("result")
    measure(P365, "simulate", "--plan", plan, "-o", take)
    inputs = "--camera", plan / "camera.yaml", "--boards", plan / "boards.yaml"
    measure(P365, "gt", take / "recording.mp4", *inputs, "-o", result)
    (times, truth), (posed, solved) = read_poses(take / "truth.txt"), read_poses(result / "trajectory.txt")
    error = rms(pose_errors(truth[np.searchsorted(times, posed - 1e-3)], solved)[0])
    yield Row("  frames posed", 100 * len(posed) / len(times), "%", at_least=100)
    yield Row("  error", 1000 * error, "mm")
    yield Row("  error / position_sigma", error / summary["position_sigma"], at_least=0.5, at_most=2)


def run() -> Iterator[Row]:
    for room, camera in product(("6x8", "30x2"), ("equirect", "pinhole")):
        with tempfile.TemporaryDirectory() as folder:
            plan = Path(folder, "plan")
            cost = measure(P365, "plan", "--room", room, "--camera", camera, "-o", plan, "--json")
            summary, options = json.loads(cost.stdout), PlanOptions(camera, room)
            boards, own = summary["boards"], summary["board"]
            yield Row(f"{room} m, {camera}: boards", boards)
            yield Row("  CPU of planning", cost.cpu, "s", at_most=30)
            in_grid = sparsest_grid(options, largest_grid(own["cols"], own["rows"], options.paper))
            yield Row("  the sparsest grid of the same boards", in_grid)
            yield Row("  fewer in the plan", 100 * (1 - boards / in_grid), "%", at_least=25)
            yield from _rehearsal(plan, summary)
