"""Twenty kills at random moments of the recorder in each format, gt_node and eval_node, at 30 fps."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import Row
from benchmarks.harness.ros import require_ros

_KILLS, _FPS = 20, 30


def run() -> Iterator[Row]:
    require_ros()
    logging.disable(logging.WARNING)  # each bag would say that it was never closed
    from p365_capture.simulation.render import Renderer
    from p365_core import Rig
    from support.kills import eval_node_loss, gt_node_loss, recorder_loss
    from support.scenes.sites import floor_site

    site = floor_site(count=5, seconds=0.5, fps=_FPS)
    site = replace(site, rig=Rig.single(site.rig.cameras[0].lens.resized((960, 540))))
    renderer = Renderer(site.scene, site.rig)
    pictures = [renderer.render(site.motion, time).images[0] for time in site.times]
    with tempfile.TemporaryDirectory() as scratch:
        _, boards, _, camera = site.describe(Path(scratch))
        kinds = {
            "record_node, SQLite": partial(recorder_loss, storage="sqlite3"),
            "record_node, MCAP": partial(recorder_loss, storage="mcap"),
            "gt_node": partial(gt_node_loss, boards=boards, camera_file=camera),
            "eval_node": eval_node_loss,
        }
        for name, loss in kinds.items():
            moments = np.random.default_rng().uniform(1.2, 3.5, _KILLS)
            losses = [_one_kill(loss, pictures, seconds) for seconds in moments]
            yield Row(f"{name}: the worst loss of {_KILLS}", max(losses), "s", at_most=1)
            yield Row(f"{name}: the median loss", float(np.median(losses)), "s")


def _one_kill(loss: Callable[..., float], pictures: list[np.ndarray], seconds: float) -> float:
    from support.ros import graph

    quiet = contextlib.redirect_stdout(io.StringIO())  # a graph prints its nodes' logs
    with tempfile.TemporaryDirectory() as scratch, quiet, graph(Path(scratch)) as ros:
        return loss(ros, Path(scratch, "take"), pictures, _FPS, seconds)
