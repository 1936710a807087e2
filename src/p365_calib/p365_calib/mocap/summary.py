"""The content of mocap.json."""

import math
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from p365_calib.mocap import checks
from p365_calib.mocap.pixels import pooled
from p365_calib.mocap.solve import Solution
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.stamps import SECOND


def _sigmas(solution: Solution, block: int) -> dict[str, float]:
    move, turn = solution.sigmas(block)
    return {"sigma_position": move, "sigma_rotation_deg": math.degrees(turn)}


def summarise(solution: Solution, recording: Path, warnings: list[str]) -> dict[str, Any]:
    session, chain, seen = solution.session, solution.chain, solution.pairs.sightings
    offset_sigma = math.sqrt(solution.variances[chain.columns([chain.clock_block])[0]])
    cameras = {
        camera.name: {
            "mount_from_camera": pose_as_dict(chain.mount_from_cameras[index]),
            **_sigmas(solution, 1 + index),
            "sightings": int((own := seen.cameras == index).sum()),
            "reprojection_rms_px": pooled(solution.errors[own], seen[own]),
        }
        for index, camera in enumerate(session.take.cameras)
    }
    return {
        "format": 1,
        "version": version("p365"),
        "recording": str(recording),
        "board_poses": session.motion.board and session.motion.board.source,
        "rig_poses": session.motion.rig and session.motion.rig.source,
        "mount_from_rig": pose_as_dict(chain.mount_from_cameras[0]),
        "cameras": cameras,
        "board": {
            "number": session.board.number,
            "body_from_board": pose_as_dict(chain.body_from_board),
            **_sigmas(solution, 0),
        },
        "offset": solution.clock.offset / SECOND if session.timed else None,
        "offset_sigma": offset_sigma or None,
        "drift": solution.clock.drift if offset_sigma else None,
        "reprojection_rms_px": pooled(solution.errors, seen),
        "pnp_rms_px": checks.own_error(solution),
        "sightings": len(seen),
        "rejected": solution.rejected,
        "unpaired": len(session.sightings) - len(seen) - solution.rejected,
        "stages": [asdict(stage) for stage in solution.stages],
        "warnings": warnings,
    }
