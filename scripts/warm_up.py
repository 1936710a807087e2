"""Simulates and solves a few small frames, so that numba compiles its kernels now and not on first use."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def _simulate(folder: Path, detections: bool) -> Path:
    from p365_capture.simulation.dataset import SimulationOptions, simulate

    duration, readout = (1.5, 0.03) if detections else (0.1, None)
    return simulate(
        folder,
        SimulationOptions(
            size=(2400, 1200), duration=duration, fps=30, detections=detections, readout=readout
        ),
    )


def _solve(recording: Path) -> None:
    from p365_gt import ground_truth

    logging.disable(logging.WARNING)
    ground_truth(
        recording, camera=recording.with_name("camera.yaml"), boards=recording.with_name("boards.yaml")
    )


def _solve_detections(folder: Path) -> None:
    _solve(_simulate(folder, detections=True))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as other_core:
        solver = other_core.submit(_solve_detections, Path(scratch, "detections"))
        video = _simulate(Path(scratch, "video"), detections=False)
        solver.result()
        _solve(video)


if __name__ == "__main__":
    main()
