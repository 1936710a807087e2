"""A solution judged: each frame's status and covariance, the board map, warnings and the summary."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p365_core.arrays import Floats
from p365_core.rig import Rig
from p365_gt.board_map import BoardMap, MappedBoard
from p365_gt.results.frames import Frames, Source, Status, clock_of
from p365_gt.results.summary import frames_summary
from p365_gt.results.warnings import named, rms
from p365_gt.sfm.keyframes import Keyframes
from p365_gt.sfm.localising import reprojection_errors
from p365_gt.sfm.solving import Solution
from p365_gt.sightings import Sightings
from p365_gt.solving.covariance import in_world, is_sure, position_sigmas

LEFT_OUT = {
    Status.NOT_IN_MAP: "their features do not join the map. Walk and turn more slowly there, with more light",
    Status.UNCERTAIN: "they are too uncertain. Close a loop, add boards or an IMU, or raise --max-sigma",
}
_HIGH_REPROJECTION = 1.5  # px of a view
_HIGH_REJECTION = 0.2
_LOOSE_SCALE = 0.005


@dataclass(frozen=True, eq=False)
class Result:
    keyframes: Keyframes
    solution: Solution
    frames: Frames
    board_map: BoardMap
    unplaced: list[int]  # boards that were seen
    rejected: int  # sightings in keyframes

    @property
    def rig(self) -> Rig:
        rig = self.solution.model.rig
        return replace(rig, imu=self.solution.imu or rig.imu)


def judge(keyframes: Keyframes, solution: Solution, sightings: Sightings | None, max_sigma: float) -> Result:
    located, count, term = solution.located, len(keyframes.stamps), solution.boards
    covariances = _covariances(keyframes, solution)
    reasons = [np.isnan(located.world_from_rig[:, 0, 0]), ~is_sure(covariances, max_sigma)]
    frames = Frames(
        keyframes.stamps,
        np.select(reasons, [int(Status.NOT_IN_MAP), int(Status.UNCERTAIN)], int(Status.POSED)),
        located.world_from_rig,
        covariances,
        np.bincount(term.sightings.frames, minlength=count) if term else np.zeros(count, int),
        located.reprojection,
        located.points,
        np.full(count, Source.FEATURES),
    )
    board_map = _board_map(solution)
    seen = set() if sightings is None else set(sightings.boards.tolist())
    unplaced = sorted(seen - {board.number for board in board_map.boards})
    offered = (
        0 if sightings is None else np.isin(sightings.frames, keyframes.frames[solution.model.posed]).sum()
    )
    return Result(keyframes, solution, frames, board_map, unplaced, int(offered - frames.boards.sum()))


def _covariances(keyframes: Keyframes, solution: Solution) -> Floats:
    """A frame has its neighbouring keyframes' uncertainty, and its own against them."""
    posed, located = solution.model.posed, solution.located
    columns = solution.marginals.keyframes[posed].reshape(-1, 36).T
    frames = np.arange(len(keyframes.stamps))
    shared = np.transpose([np.interp(frames, keyframes.frames[posed], column) for column in columns])
    own = solution.variance_factor * in_world(located.world_from_rig, located.covariances)
    return np.asarray(shared.reshape(-1, 6, 6) + own)


def _board_map(solution: Solution) -> BoardMap:
    if (term := solution.boards) is None:
        return BoardMap(())
    boards = []
    for place in np.unique(term.places):
        seen_in, pose = term.keyframes[term.places == place], solution.model.world_from_board[place]
        number, covariance = int(term.numbers[place]), solution.marginals.boards[place]
        unchecked = len(set(seen_in)) < 2  # one view may show a board's tilt or its mirror image
        boards.append(MappedBoard(number, pose, covariance, len(seen_in), doubtful=unchecked))
    return BoardMap(tuple(boards))


def findings(result: Result) -> Iterator[str]:
    solution, frames, clock = result.solution, result.frames, clock_of(result.keyframes)
    for status, reason in LEFT_OUT.items():
        if len(which := np.flatnonzero(frames.status == status)):
            first = clock.when(which[0])
            yield f"No pose for {len(which)} of {len(frames.stamps)} frames, the first at {first}: {reason}."
    if len(doubted := frames.covariances[frames.status == Status.UNCERTAIN]):
        yield f"The uncertain frames' sigma is up to {position_sigmas(doubted).max():.3g} m."
    if not solution.scale_from:
        yield "The scale is arbitrary: lengths and sigmas are not metres. Give --boards, --imu or --odometry."
    elif solution.marginals.scale_sigma > _LOOSE_SCALE:
        yield (
            f"The scale is known to only {solution.marginals.scale_sigma:.1%}. "
            "Lay boards, or start, stop and sway the rig more."
        )
    if solution.up_from == "camera":
        yield "Nothing measures the vertical, so z is the camera's mean up. Give --imu, or --boards."
    if result.unplaced:
        yield f"{named(result.unplaced)}: seen in no keyframe that fits, so not mapped. Pass more slowly."
    if solution.boards and result.rejected > _HIGH_REJECTION * (result.rejected + frames.boards.sum()):
        yield (
            f"{result.rejected} board sightings do not fit the path, and {frames.boards.sum()} do. "
            "Check that no board was moved or bent, and the boards file."
        )
    miss = np.sqrt(2) * np.median(solution.model.sights.sigmas) * result.keyframes.panorama.lens.focal
    if miss > _HIGH_REPROJECTION:
        yield (
            f"The features miss their points by {miss:.1f} px of a view, so the poses are worse than their "
            "sigmas say. Check the calibration, and turn the camera's stabilisation off."
        )


def summarise(result: Result, settings: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """summary.json, with the keys of `p365 gt` wherever they mean the same."""
    frames, solution, model = result.frames, result.solution, result.solution.model
    errors, imu, scale_sigma = reprojection_errors(model), solution.imu, solution.marginals.scale_sigma
    return {
        **frames_summary(frames),
        "keyframes": len(model.posed),
        "points": len(model.points),
        "loops": solution.closure.closed,
        "rejected_loops": solution.closure.rejected,
        "boards": len(result.board_map.boards),
        "origin_board": solution.origin_board,
        "sightings": int(frames.boards.sum()),
        "rejected_sightings": result.rejected,
        "unconnected_boards": result.unplaced,
        "scale_from": solution.scale_from,
        "scale_sigma": scale_sigma if np.isfinite(scale_sigma) else None,
        "up_from": solution.up_from,
        "imu": imu and {"offset": imu.offset, **_biases(model.inertial[model.posed])},
        "reprojection_mean_px": float(errors.mean()),
        "reprojection_rms_px": rms(errors),
        "variance_factor": solution.variance_factor,
        "warnings": warnings,
        "settings": settings,
    }


def _biases(states: Floats) -> dict[str, list[float]]:
    return {"gyro_bias": states[:, 6:].mean(0).tolist(), "accel_bias": states[:, 3:6].mean(0).tolist()}
