"""24 floor markers from 60 % of their distances, with 2 mm noise and 4 blunders, in many surveys."""

import logging

import numpy as np

from benchmarks.harness.measuring import Row
from p365_gt.site.floor_markers.floor_map import map_floor
from support.scenes.floor_surveys import LAYOUTS, map_errors, survey


def run(seeds: int = 25) -> list[Row]:
    logging.getLogger("p365_gt").setLevel(logging.ERROR)
    worst, left_out, missed, blamed = [], 0, 0, 0
    for kind in LAYOUTS:
        for seed in range(seeds):
            truth, distances, wrong = survey(kind, seed)
            floor = map_floor(distances)
            named = {each.distance.line for each in floor.distances if each.blunder}
            worst.append(1000 * map_errors(truth, floor.points).max())
            left_out, missed = left_out + len(floor.undetermined), missed + len(wrong - named)
            blamed += len(named - wrong)
    return [
        Row("Surveys", len(worst)),
        Row("Worst marker, median survey", float(np.median(worst)), "mm"),
        Row("Worst marker of all", max(worst), "mm", at_most=5),
        Row("Markers left out", left_out, at_most=0),
        Row("Blunders missed", missed, at_most=0),
        Row("Sound distances blamed", blamed),
    ]
