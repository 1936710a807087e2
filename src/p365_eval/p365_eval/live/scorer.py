"""One estimate's live score: provisional at any time, and at the end that of `p365 eval`."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry.stamps import SECOND
from p365_core.runtime import warnings as notices
from p365_core.runtime.atomic import check_folder
from p365_core.runtime.errors import P365Error, UnsolvableError
from p365_eval.evaluation import settings_of
from p365_eval.folder import MARKER, score_folder, write_score
from p365_eval.live.bodies import Bodies
from p365_eval.live.pairing import Pairing
from p365_eval.live.running import Provisional, provisional
from p365_eval.live.runs import Run, Runs
from p365_eval.live.scene import Scene
from p365_eval.live.stream import Stream
from p365_eval.scoring import score

logger = logging.getLogger(__name__)


class Scorer:
    """Give the poses to `runs`. `sources` name the reference and the estimate in messages."""

    def __init__(
        self,
        scene: Scene,
        bodies: Bodies,
        output: Path,
        sources: tuple[str, str] = ("the reference", "the estimate"),
        alignment: str = "sim3",
        join_resets: bool = False,
    ) -> None:
        check_folder(output, MARKER)
        self.scene, self.bodies, self.output, self.runs = scene, bodies, output, Runs(join_resets)
        self._sources, self._alignment, self._join = sources, alignment, join_resets
        self.pairing = Pairing(self.runs.current.reference, self.runs.current.estimate)
        self._cached: tuple[object, Provisional] = None, Provisional()

    def load(self) -> None:
        self.scene.load()
        self.bodies.check(self.scene.reference())

    @property
    def state(self) -> object:
        """Changes whenever a pose of the current run has come."""
        run = self.runs.current
        return run.reference, run.reference.changes, run.estimate, run.estimate.changes

    def update(self) -> Provisional:
        """Costs the same however long the run is."""
        run = self.runs.current
        if (self.pairing.reference, self.pairing.estimate) != (run.reference, run.estimate):
            self.pairing = Pairing(run.reference, run.estimate)
        if waiting := self._without_overlap(run):
            return Provisional(waiting)
        try:
            frames = self.bodies.frames(self.scene.reference())
            view = self.scene.view(frames.camera_name)
        except P365Error as error:
            self.pairing.update()
            return Provisional(str(error), {"pairs": len(self.pairing)})
        state = self.state, view, frames.reference_from_body.tobytes(), frames.body_from_camera.tobytes()
        if state != self._cached[0] or self.pairing.behind:
            self.pairing.update()
            self._cached = state, provisional(self.pairing, frames, view, self._alignment)
        return self._cached[1]

    def remarks(self) -> list[str]:
        """What a reader of the provisional score should know."""
        run, remarks = self.runs.current, []
        count = len(run.estimate)
        if count and not run.estimate.posed(np.array([count - 1]))[0]:
            remarks.append("the estimate has lost tracking")
        elif self.pairing.is_frozen:
            remarks.append("the estimate is frozen, which counts as lost tracking")
        if run.number > 1:
            remarks.append(f"run {run.number}, since the stamps jumped back")
        return remarks + self._faults(run)

    def finish(self, remarks: Sequence[str] = ()) -> dict[str, Any]:
        """Write the folder of `p365 eval -o`, and return its summary. Raises P365Error."""
        self.runs.flush()
        run, last = self.runs.scored, self.runs.current.number
        if not len(run.reference) or not len(run.estimate):
            raise UnsolvableError(self._without_overlap(run))
        body, camera = self.bodies.resolve(self.scene.reference())
        with notices.collected() as warnings:
            if last > 1:
                logger.warning(f"The stamps jumped back, making {last} runs. This is run {run.number}.")
            for fault in [*self._faults(run), *remarks]:
                logger.warning(f"{fault[0].upper()}{fault[1:]}.")
            reference, estimate = self._tracks(run)
            settings = settings_of("default", self._alignment, body, camera, 0.0, None)
            result = score(self.scene.reference(reference), estimate, settings)
        result.summary["warnings"] = list(dict.fromkeys(self.scene.warnings + warnings))
        with score_folder(self.output) as folder:
            write_score(folder, result)
        return result.summary

    def _tracks(self, run: Run) -> tuple[Track, Track]:
        reference, estimate = run.reference.track(self._sources[0]), run.estimate.track(self._sources[1])
        # As in a file, whole numbers from about 0 count frames.
        timed = not all(map(_counts_frames, (run.reference, run.estimate)))
        body = self.bodies.seen.get("estimate") or None
        return replace(reference, timed=timed), replace(estimate, timed=timed, body_frame=body)

    def _without_overlap(self, run: Run) -> str:
        for stream, source in zip((run.reference, run.estimate), self._sources, strict=True):
            if not len(stream):
                zero = stream.left_out["a zero stamp"]
                return f"waiting for a pose on {source}" + (" whose stamp is not zero" if zero else "")
        ours, theirs = (stream.stamps[[0, -1]] / SECOND for stream in (run.reference, run.estimate))
        if max(ours[0], theirs[0]) <= min(ours[1], theirs[1]):
            return ""
        return (
            f"waiting for the stamps to overlap: the reference runs from {ours[0]:.3f} to {ours[1]:.3f} s, "
            f"and the estimate from {theirs[0]:.3f} to {theirs[1]:.3f} s"
        )

    def _faults(self, run: Run) -> list[str]:
        faults = list(self.bodies.notes)
        if resets := run.resets.stamps:
            fate = "joined to the pose before" if self._join else "scored as published; see join_resets"
            times = "once, at" if len(resets) == 1 else f"{len(resets)} times, last at"
            faults.append(f"the estimate was reset {times} {resets[-1] / SECOND:.3f} s ({fate})")
        for stream, role in ((run.reference, "reference"), (run.estimate, "estimate")):
            faults += [
                f"poses of the {role} with {why} are left out: {n}" for why, n in stream.left_out.items()
            ]
        return faults


def _counts_frames(stream: Stream) -> bool:
    return not (stream.stamps % SECOND).any() and stream.last < 10**8 * SECOND
