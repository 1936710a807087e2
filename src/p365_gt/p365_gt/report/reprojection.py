"""Reprojection error across each camera's image."""

import numpy as np

from p365_core.report import blocks
from p365_core.report.blocks import Html, counted, number
from p365_core.report.field import Field, field_chart
from p365_gt.results.assessment import Assessment
from p365_gt.results.findings import rms
from p365_gt.results.residuals import Residuals, residuals

_MOST_POINTS = 20_000  # a camera
_SATURATED = 2  # per cent of the cells: a stray point should not wash out the rest
_HEADROOM = 3.0  # times the median, so that an even error looks calm
_LEAST_TOP = 0.001  # px


def reprojection_section(result: Assessment) -> Html:
    cameras = result.take.cameras
    found = {index: _sample(result, index) for index in range(len(cameras))}
    fields = {
        index: Field.of_points(_size(result, index, errors), errors.pixels, errors.offsets, errors.sizes)
        for index, errors in found.items()
        if len(errors.sizes)
    }
    cells = np.concatenate([field.rms[field.counts > 0] for field in fields.values()])
    usual, high = np.percentile(cells, [50, 100 - _SATURATED]).tolist()
    top = max(high, _HEADROOM * usual, _LEAST_TOP)
    figures = []
    for index, field in fields.items():
        sizes = found[index].sizes
        caption = f"{number(rms(sizes), 'px')} RMS over {counted(len(sizes), 'point')}."
        if cameras[index].lens.size is None:
            caption += " The image's size is not known, so the frame ends with the points."
        chart = field_chart(field, top, 400 if len(fields) > 1 else 520)
        figures.append(blocks.figure(cameras[index].name, chart, caption))
    text = (
        "Colour is the size of the error in each part of the image; grey parts saw no board. Arrows are its "
        f"mean, from predicted to measured, and span a cell at {number(top, 'px', 2)} or more. A pattern of "
        "long arrows suggests a poor calibration. Long recordings are sampled."
    )
    idle = [camera.name for index, camera in enumerate(cameras) if index not in fields]
    return blocks.section(
        "Reprojection error across the image",
        blocks.note(text),
        blocks.note(f"No sighting was used from {', '.join(idle)}.") if idle else None,
        blocks.columns(*figures) if len(figures) > 1 else figures[0],
    )


def _sample(result: Assessment, camera: int) -> Residuals:
    """Sightings are drawn at random: every nth one could be the same board in each frame."""
    seen, used = result.solved.problem.sightings, result.solved.estimate.used
    own = np.random.default_rng(0).permutation(used[seen.cameras[used] == camera])
    count = np.searchsorted(np.cumsum(seen.counts[own]), _MOST_POINTS) + 1
    return residuals(result.solved, camera, np.sort(own[:count]))


def _size(result: Assessment, camera: int, errors: Residuals) -> tuple[int, int]:
    width, height = np.ceil(errors.pixels.max(0) + 0.5).clip(1).astype(int).tolist()
    return result.take.cameras[camera].lens.size or (width, height)
