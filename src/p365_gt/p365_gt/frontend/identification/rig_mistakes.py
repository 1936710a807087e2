"""Testing each camera's place on the rig against the boards that it and the first camera see together.

A wrong transform makes every board contradict the others, so this comes before the map can blame them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_core.optim.explanations import Explanation, best_explanation, pose_conventions
from p365_core.runtime.errors import UnsolvableError
from p365_core.targets.board import BoardSet
from p365_gt.frontend.identification.settings import SETTINGS
from p365_gt.observations.sequence import SightingSequence


@dataclass(frozen=True, eq=False)
class _Simultaneous:
    """Pairs of sightings at one instant: poses (n, 4, 4) of a board's centre in the first and another camera.

    Each pair is compared with the row that `references` (n,) names, which shows the same two boards at
    another time. -1 says that both cameras see one board, which needs no comparison.
    """

    first_from_board: Floats
    other_from_board: Floats
    references: Ints

    def misfit(self, first_from_other: Floats) -> float:
        """The median distance between two places for the other camera's board, as a share of its range."""
        between = poses.invert(self.first_from_board) @ first_from_other @ self.other_from_board
        expected = np.where(self.references[:, None] < 0, 0, between[self.references, :3, 3])
        ranges = np.linalg.norm(self.other_from_board[:, :3, 3], axis=1)
        errors = np.linalg.norm(between[:, :3, 3] - expected, axis=1) / ranges
        return float(np.median(errors[self.references != np.arange(len(errors))]))


def check_rig_transforms(sequence: SightingSequence, boards: BoardSet) -> None:
    """Raise UnsolvableError if a camera's transform fits the images only once a usual mistake is undone."""
    for name, given, pairs in _misfitting_cameras(sequence, boards):
        misfit, limit = pairs.misfit(given), SETTINGS.max_rig_misfit
        if found := best_explanation(_other_readings(given), pairs.misfit, misfit, limit):
            raise UnsolvableError(
                f"The transform between {sequence.cameras[0].name} and {name} does not fit the images. "
                f"{found.text}. As given, the two disagree on a board's place by {misfit:.0%} of its range, "
                f"and that way by {pairs.misfit(found.undone):.1%}. Correct the calibration."
            )


def rig_disagreement(sequence: SightingSequence, boards: BoardSet) -> str:
    """For a failure that `check_rig_transforms` did not foresee: which cameras disagree, if any."""
    return "".join(
        f"{sequence.cameras[0].name} and {name} disagree on a board's place by {pairs.misfit(given):.0%} of "
        "its range. Inverting their transform, or another unit or order of its quaternion, does not explain "
        "that. Check that transform, their lenses and clocks, and the boards' sizes. "
        for name, given, pairs in _misfitting_cameras(sequence, boards)
    )


def _misfitting_cameras(
    sequence: SightingSequence, boards: BoardSet
) -> Iterator[tuple[str, Floats, _Simultaneous]]:
    for index, camera in enumerate(sequence.cameras[1 : sequence.rig_size], 1):
        pairs = _simultaneous(sequence, boards, index)
        if pairs and pairs.misfit(camera.rig_from_camera) > SETTINGS.max_rig_misfit:
            yield camera.name, camera.rig_from_camera, pairs


def _simultaneous(sequence: SightingSequence, boards: BoardSet, camera: int) -> _Simultaneous | None:
    """A sample of the pairs: of one board if there are enough, or else of each camera's fullest board."""
    sightings = sequence.sightings
    fullest_first = np.argsort(-sightings.markers, kind="stable")
    own, other = (fullest_first[sightings.cameras[fullest_first] == index] for index in (0, camera))
    for keys in (sightings.frames * len(boards) + sightings.boards, sightings.frames):
        _, left, right = np.intersect1d(keys[own], keys[other], return_indices=True)
        rows = np.stack([own[left], other[right]])[:, subsample(len(left), SETTINGS.rig_samples)]
        numbers = sightings.boards[rows]
        _, earliest, groups = np.unique(numbers[0] * len(boards) + numbers[1], True, True)
        references = np.where(numbers[0] == numbers[1], -1, earliest[groups])
        if (references != np.arange(len(references))).sum() >= SETTINGS.min_rig_samples:
            centres = np.array([[boards[n].layout.outline.mean(0) for n in row] for row in numbers.tolist()])
            centred = sightings.camera_from_board[rows, 0] @ poses.compose(np.eye(3), centres)
            return _Simultaneous(centred[0], centred[1], references)
    return None


def _other_readings(given: Floats) -> Iterator[Explanation[Floats]]:
    """The transform (4, 4) with each usual mistake undone. A file may hold it either way round."""
    yield Explanation(
        "inverted", "It fits inverted, or with the two cameras' images swapped", poses.invert(given)
    )
    for unit in SETTINGS.length_units:
        for factor, text in ((1 / unit, "divided"), (unit, "multiplied")):
            rescaled = poses.compose(given[:3, :3], factor * given[:3, 3])
            yield Explanation("scale", f"It fits with its translation {text} by {unit:.4g}", rescaled)
            text = f"It fits inverted, and with its translation {text} by {unit:.4g}"
            yield Explanation("scale", text, poses.invert(rescaled))
    for turn in (np.asarray, poses.invert):
        written = turn(given)
        negated = poses.compose(written[:3, :3], -written[:3, 3])
        yield Explanation("inverted", "It fits with its translation negated", turn(negated))
        for each in list(pose_conventions(written))[1:]:
            yield Explanation(each.kind, f"The calibration's {each.text}", turn(each.undone))
