"""Camera-to-mocap calibration of a simulated four-fisheye headset: convergence, ablation and verification."""

import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.measuring import P365, Row, measure
from p365_calib.mocap.calibrate import calibrate_mocap
from p365_calib.mocap.initialisation import MocapTransforms, PointCost, minimise_point_cost, procrustes_start
from p365_calib.mocap.session import MocapSession
from p365_calib.mocap.solve import (
    STOP,
    Unknowns,
    pooled_rms,
    reprojection_problem,
    sighting_errors,
    solve_session,
)
from p365_calib.verification.pipeline import verify_calibration
from p365_core.sync.clock import Clock
from p365_gt.estimator.optimiser import solve
from support.scenes import headset

_RIGHT = 0.5, 0.05  # mm and degrees, for every camera
_CLOCKS = 2.5, 1.234  # seconds: the offsets of the two recordings, which are to be found
_EPOCH = 17 * 10**8  # of the rendered images' names


def run(trials: int = 100, rendered_fps: float = 5.0) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        return [
            *_convergence(trials),
            *_verification(folder),
            *_rendered(folder, rendered_fps),
            *_cost(folder),
        ]


def _convergence(trials: int) -> list[Row]:
    waving, right, results = headset.Waving(), 0, defaultdict(list)
    take, sparse = waving.take(), replace(waving, fps=3).take()
    for seed in range(trials):
        waving = replace(waving, body_from_board=headset.random_transform(seed))
        bodies = waving.bodies()
        session = waving.session(take, bodies)
        right += np.less(waving.errors(solve_session(session).transforms.mount_from_cameras), _RIGHT).all()
        for name, (transforms, *figures) in _ablations(waving.session(sparse, bodies)).items():
            results[name].append(
                [np.less(waving.errors(transforms.mount_from_cameras), _RIGHT).all(), *figures]
            )
    rows = [Row(f"right, of {trials} transforms, with the clock to find", right, at_least=trials)]
    for name, table in results.items():
        found, errors, iterations = np.transpose(table)
        rows += [
            Row(f"{name}: right", found.sum()),
            Row(f"{name}: median error", float(np.median(errors)), "px"),
        ]
        rows += [Row(f"{name}: median iterations of stage 2", float(np.median(iterations)))] * bool(
            iterations.any()
        )
    return rows


def _ablations(session: MocapSession) -> dict[str, tuple[MocapTransforms, float, int]]:
    """With the true clock and plain least squares. Without stage 1, transforms start as the identity."""
    pairs, lenses, results = session.pair(Clock()), session.sequence.lenses, {}
    cost = PointCost.of(pairs)
    first = procrustes_start(session, cost)
    identity = MocapTransforms(np.eye(4), np.tile(np.eye(4), (len(lenses), 1, 1)))
    for stages in ("123", "12", "23", "13", "1", "3"):
        transforms, iterations = first if "1" in stages else identity, 0
        if "2" in stages:
            transforms, iterations = minimise_point_cost(cost, transforms, free_board=True)
        if "3" in stages:
            state = solve(reprojection_problem(session, pairs, transforms, lenses, Unknowns()), STOP).state
            transforms = MocapTransforms(state.world_from_board[0], state.rig_from_camera)
        errors = sighting_errors(pairs.sightings, lenses, transforms.camera_from_board(pairs))
        results[f"stages {'+'.join(stages)}"] = transforms, pooled_rms(errors, pairs.sightings), iterations
    return results


def _calibrated(folder: Path, recording: Path, **options: Any) -> Any:
    return calibrate_mocap(
        recording,
        boards=folder / "boards.yaml",
        camera=folder / "camera.yaml",
        board_poses=f"{folder}/take.csv:board",
        rig_poses=f"{folder}/take.csv:rig",
        output=folder / "out",
        **options,
    )


def _verified(folder: Path, recording: Path, **options: Any) -> dict[str, Any]:
    take = recording.with_name("take.csv")
    return verify_calibration(
        recording,
        calibration=folder / "out",
        target_poses=f"{take}:board",
        rig_poses=f"{take}:rig",
        **options,
    )


def _accuracy(name: str, waving: Any, result: Any, check: dict[str, Any], at_most: float | None) -> list[Row]:
    placed = result.mount_from_rig @ np.array([camera.rig_from_camera for camera in result.rig.cameras])
    millimetres, degrees = waving.errors(placed)
    return [
        Row(f"{name}: board residual", result.summary["reprojection_rms_px"], "px"),
        Row(f"{name}: worst camera", millimetres, "mm"),
        Row(f"{name}: worst camera", degrees, "deg"),
        Row(f"{name}: verification", check["error_rms_px"], "px", at_most),
    ]


def _verification(folder: Path) -> list[Row]:
    waving, target, rows = headset.Waving(offset=_CLOCKS[0]), headset.lollypop(offset=_CLOCKS[1]), []
    recording, unmoved = waving.write(folder), target.write(folder / "target")
    misjudged = waving.body_from_board @ headset.turn(0.3, position=(0.001, 0, 0))
    for name, known, bound in (("board held 1 mm and 0.3 deg off", misjudged, None), ("joint", None, 0.31)):
        result = _calibrated(folder, recording, body_from_board=known)
        rows += _accuracy(name, waving, result, _verified(folder, unmoved), bound)
    rows.append(Row("joint: clock offset's error", 1000 * abs(result.summary["offset"] - _CLOCKS[0]), "ms"))
    for millimetres in (0.2, 0.5, 1, 3):
        check = _verified(
            folder, replace(target, head_from_body=headset.bumped(millimetres)).write(folder / "target")
        )
        least = check["max_error_px"] if millimetres == 3 else None
        rows.append(
            Row(
                f"one marker moved {millimetres} mm: verification",
                check["error_rms_px"],
                "px",
                at_least=least,
            )
        )
    return rows


def _rendered(folder: Path, fps: float) -> list[Row]:
    waving, target = headset.Waving(fps=fps, seconds=12), headset.lollypop(fps=fps, seconds=12)
    result = _calibrated(folder, waving.write(folder, images=True), offset=-_EPOCH)
    check = _verified(folder, target.write(folder / "target", images=True), offset=-_EPOCH)
    return _accuracy("rendered", waving, result, check, 0.31)


def _cost(folder: Path) -> list[Row]:
    recording, take = headset.Waving(offset=_CLOCKS[0], seconds=60, fps=30).write(folder), folder / "take.csv"
    given = "--boards", folder / "boards.yaml", "--camera", folder / "camera.yaml", "-o", folder / "out"
    cost = measure(
        P365,
        "calibrate",
        "mocap",
        recording,
        *given,
        "--board-poses",
        f"{take}:board",
        "--rig-poses",
        f"{take}:rig",
    )
    return [
        Row("a minute of detections at 30 fps", cost.cpu, "s CPU"),
        Row("its peak memory", cost.memory, "GB"),
    ]
