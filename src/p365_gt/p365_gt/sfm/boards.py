"""Board sightings in the bundle. The features' path places each board, so no two need share a view."""

from dataclasses import dataclass, fields, replace

import numpy as np

from p365_capture.recordings.recording import Recording
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_core.runtime.terminal import progress
from p365_core.runtime.warnings import warn
from p365_core.targets.board import BoardSet
from p365_gt.frontend.tracker import SequenceBuilder, Tracker
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.results.warnings import named
from p365_gt.sfm.bundle import Factor, board_key, calibration_key
from p365_gt.sfm.features.cache import Arrays, fingerprint
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.model import SparseModel, row_delays
from p365_gt.sfm.settings import SETTINGS
from p365_gt.solving.noise import median_share, observation_sigmas
from p365_gt.solving.solve import check_layout, without_phantoms

_KNEE = 25.0  # chi-square, of Cauchy's loss
_GATE = 100.0
_FREEDOM = (
    6 / SETTINGS.correlation_factor
)  # of a sighting's chi-square: like features, sightings share their errors
_APART = 0.02, 0.1  # of its distance, by edges and by corners: a board seen further off was moved
_LEAST_STRIDE = 0.1  # m between two sightings that are to tell the scale
_MOST_COMPARED = 40  # sightings a board


def find_sightings(recording: Recording, boards: BoardSet, keyframes: Keyframes) -> Sightings:
    def track() -> Arrays:
        take = _follow_boards(recording, boards, set(keyframes.frames.tolist()))
        check_layout(take.stats)
        sightings = without_phantoms(boards, take.sightings)
        return {field.name: getattr(sightings, field.name) for field in fields(Sightings)}

    return Sightings(**keyframes.work.cached(f"sightings-{fingerprint(boards.runs)}", track))


def _follow_boards(recording: Recording, boards: BoardSet, keyframes: set[int]) -> SightingSequence:
    """Only a keyframe's sightings count, so between them boards are followed but not looked for anew."""
    tracker, builder = Tracker(recording.rig, boards, recording.timed), SequenceBuilder(recording.rig)
    seen = Sightings.empty()
    for index, frame in enumerate(progress(recording.frames(), "Looking for boards", recording.length)):
        if len(seen) or index in keyframes:
            seen = tracker.track(frame)
        builder.add(frame.stamp, replace(seen, frames=np.full(len(seen), index)))
    return builder.build(tracker.stats)


@dataclass(frozen=True, eq=False)
class BoardTerm:
    """The sightings in keyframes. `places` index `SparseModel.world_from_board`, whose boards are `numbers`."""

    sightings: Sightings
    keyframes: Ints
    places: Ints
    numbers: Ints
    delays: Floats
    sigmas: Floats

    def factors(self, model: SparseModel) -> list[Factor]:
        rows, roots, board_from_rig = self._linearised(model)
        chi_squares = np.square(roots[:, :, 6]).sum(1)
        roots /= np.sqrt(1 + chi_squares / _KNEE)[:, None, None]
        by_rig = -roots[:, :, :6] @ poses.adjoint(board_from_rig)
        by_spacing = by_rig[:, :, 3:] @ model.calibrated_centres[self.sightings.cameras[rows], :, None]
        return [
            Factor(
                {
                    int(self.keyframes[row]): by_rig[k],
                    board_key(model, self.places[row]): roots[k, :, :6],
                    calibration_key(model): by_spacing[k],
                },
                roots[k, :, 6],
                _KNEE * np.log1p(chi_squares[k] / _KNEE),
            )
            for k, row in enumerate(rows)
        ]

    def reweighted(self, model: SparseModel) -> "BoardTerm":
        """With the noise that their disagreement shows, and without the sightings that are far off."""
        rows, roots, _ = self._linearised(model)
        chi_squares = np.square(roots[:, :, 6]).sum(1)
        factor = max(float(np.median(chi_squares) / (_FREEDOM * median_share(6))), 1.0) if len(rows) else 1.0
        return replace(self, sigmas=self.sigmas * np.sqrt(factor)).among(rows[chi_squares < _GATE * factor])

    def among(self, rows: Ints) -> "BoardTerm":
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if name != "numbers"})

    def rig_from_camera(self, model: SparseModel) -> Floats:
        """For each sighting, at the time when the shutter passes its middle."""
        rotations = np.array([camera.rig_from_camera[:3, :3] for camera in model.rig.cameras])
        still = poses.compose(rotations, model.centres)[self.sightings.cameras]
        return np.asarray(poses.exp(model.twists[self.keyframes] * self.delays[:, None]) @ still)

    def _linearised(self, model: SparseModel) -> tuple[Ints, Floats, Floats]:
        rows = np.flatnonzero(np.isin(self.keyframes, model.posed))
        board_from_rig = (
            poses.invert(model.world_from_board[self.places[rows]])
            @ model.world_from_rig[self.keyframes[rows]]
        )
        camera_from_board = poses.invert(board_from_rig @ self.rig_from_camera(model)[rows])
        observed = self.sightings.packed([camera.lens for camera in model.rig.cameras])
        return (
            rows,
            linearise_sightings(observed, rows, camera_from_board)[0] / self.sigmas[rows, None, None],
            board_from_rig,
        )


def board_term(sightings: Sightings, keyframes: Keyframes, model: SparseModel) -> BoardTerm:
    seen = sightings[np.isin(sightings.frames, keyframes.frames[model.posed])]
    numbers, places = np.unique(seen.boards, return_inverse=True)
    middles = np.reshape([seen.points[start:stop, 2:].mean(0) for start, stop in seen.spans], (-1, 2))
    delays = row_delays(model.rig, seen.cameras, middles)
    return BoardTerm(
        seen,
        np.searchsorted(keyframes.frames, seen.frames),
        places,
        numbers,
        delays,
        np.sqrt(SETTINGS.correlation_factor) * observation_sigmas(seen),
    )


def scale_by_boards(term: BoardTerm, model: SparseModel) -> float | None:
    """Metres to the model's unit: a board's sightings say how far the rig went between them."""
    world_from_camera = model.world_from_rig[term.keyframes] @ term.rig_from_camera(model)
    reaches = (world_from_camera[:, :3, :3] @ term.sightings.camera_from_board[:, 0, :3, 3:])[..., 0]
    some = subsample_groups(term.places, _MOST_COMPARED)
    first, second = (
        some[side] for side in np.nonzero(np.triu(term.places[some, None] == term.places[some], 1))
    )
    metres = np.linalg.norm(reaches[first] - reaches[second], axis=1)
    units = np.linalg.norm(world_from_camera[first, :3, 3] - world_from_camera[second, :3, 3], axis=1)
    far = (metres > _LEAST_STRIDE) & (units > 0)
    return float(np.median(metres[far] / units[far])) if far.any() else None


def place_boards(term: BoardTerm, model: SparseModel) -> tuple[BoardTerm, SparseModel]:
    """Each where most of its sightings put it, with the tilt that fits them best. `model` is in metres."""
    seen = term.sightings
    world_from_camera = model.world_from_rig[term.keyframes] @ term.rig_from_camera(model)
    world_from_board = world_from_camera[:, None] @ seen.camera_from_board
    reach = np.where(seen.aligned, *_APART) * np.linalg.norm(seen.camera_from_board[:, 0, :3, 3], axis=1)
    observed = seen.packed([camera.lens for camera in model.rig.cameras])
    kept, placed, restless = [], [], []
    for place, number in enumerate(term.numbers.tolist()):
        rows = np.flatnonzero(term.places == place)
        middle = np.append(seen.points[seen.rows(rows), :2].mean(0), 0)  # which a mirrored tilt leaves alone
        spots = poses.transform(world_from_board[rows, 0], [middle])
        near = np.linalg.norm(spots - spots[:, 0], axis=2) < reach[rows, None] + reach[rows]
        agreeing = rows[near[near.sum(1).argmax()]]
        restless += [number] * bool(len(agreeing) < 0.9 * len(rows))
        some = agreeing[subsample_groups(term.places[agreeing], _MOST_COMPARED)]
        options = world_from_board[some][np.isfinite(seen.costs[some])]
        costs = [
            linearise_sightings(observed, some, poses.invert(world_from_camera[some]) @ each)[1].sum()
            for each in options
        ]
        kept.append(agreeing)
        placed.append(options[np.argmin(costs)])
    if restless:
        warn(
            "board_in_several_places",
            f"{named(restless)}: seen in more than one place, so moved or printed twice. "
            "Only one place is used.",
        )
    return term.among(np.sort(np.concatenate(kept))), replace(model, world_from_board=np.array(placed))
