"""PennCOSYVIO's tags, rig and walk, with simulated detections (2 px) and a simulated survey (25 mm)."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import Row, data_set
from support.scenes.surveyed_sites import detect_each, measured, penn_site, world_errors, write_survey

_THREE_SIGMA = 14.16  # the chi-square of 3 degrees of freedom that holds 99.73 %


def run(every: int = 1) -> list[Row]:
    site = penn_site(data_set("penncosyvio"), every)
    detections = detect_each(site, 2.0)
    with tempfile.TemporaryDirectory() as scratch:
        survey, start = write_survey(Path(scratch), measured(site, 0.025), 0.025), time.process_time()
        result = site.solve(Path(scratch), detections, survey=survey)
    errors, chi_squares = world_errors(site, result)
    return [
        Row("CPU", time.process_time() - start, "s"),
        Row("Frames posed", len(errors), at_least=len(site.times)),
        Row("Position error with no fit, RMS", 1000 * float(np.sqrt(np.mean(errors**2))), "mm", at_most=100),
        Row("Position error with no fit, worst", 1000 * errors.max(), "mm", at_most=100),
        Row("Errors inside 3 sigma", 100 * float(np.mean(chi_squares < _THREE_SIGMA)), "%", at_least=95),
        Row("Mean chi-square (3 if exact)", chi_squares.mean()),
        Row("Sound tags blamed", len(result.summary["survey"]["disagreeing_markers"]), at_most=0),
    ]
