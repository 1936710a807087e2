"""The camera and the depth behind a live score, each from a file or from messages.

MERGED: One estimate's live score: provisional at any time, and at the end that of `p365 eval`.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import P365Error, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SCORE
from p365_core.sensors.lens import Lens
from p365_eval.evaluation import settings_of, write_score
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.depth import load_depth
from p365_eval.inputs.depth_sample import DepthSample
from p365_eval.inputs.reference import Reference, Size
from p365_eval.live.provisional import Pairing, Provisional, provisional
from p365_eval.live.streams import PoseBuffer, Run, Runs, spread_out
from p365_eval.live.tf_frames import BodyResolver
from p365_eval.protocols.scoring import score

_IMAGES, _PIXELS = 100, 4000
_FIRST_INTERVAL = SECOND // 10


class DepthReservoir:
    """Some pixels of at most 100 images, which thin out to stay evenly spread over the run."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []
        self._interval, self._last = _FIRST_INTERVAL, -_FIRST_INTERVAL

    def offer(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> bool:
        """Whether the image was used. It is decoded only then."""
        if abs(stamp - self._last) < self._interval:
            return False
        self._last, image, sample = stamp, metres().ravel(), DepthSample()
        sample.add(image[spread_out(len(image), _PIXELS)])
        if not len(sample.values):
            return False
        self._parts.append(sample.values)
        if len(self._parts) > _IMAGES:
            self._parts, self._interval = self._parts[::2], 2 * self._interval
        return True

    @property
    def values(self) -> Floats:
        return np.concatenate(self._parts)


class LiveScene:
    """`camera`, `image_size` and `depth` are those of `p365 eval`. Call `load` before anything else."""

    def __init__(self, camera: str = "", image_size: Size | None = None, depth: str = "") -> None:
        self.camera, self._size, self._depth = camera, image_size, depth
        self.inputs = [camera, depth]
        self.lens: Lens | None = None
        self.has_depth, self.changes = bool(depth), 0
        self._images = DepthReservoir()
        self._given = Reference(PoseBuffer().track(""), camera or None, image_size, depth or None)
        self._latest: tuple[int, Reference] | None = None
        self._warnings: list[str] = []
        self._views: dict[str | None, tuple[int, FlowScene]] = {}

    @property
    def has_camera(self) -> bool:
        return bool(self.camera or self.lens)

    def load(self) -> None:
        """Read the files and compile the flow, which may take seconds. Raises InputError."""
        with notices.collected() as self._warnings:
            if self.camera:
                load_rig(self.camera, self._size)
            elif self._depth:
                self._given.depth, self._given.depth_unit = load_depth(self._depth), "m"
            view = self.view(None) or FlowScene(Lens("pinhole", (1, 1), (2, 2)), np.ones(1))
        view.model.flows(np.eye(4)[None])

    def set_lens(self, lens: Lens) -> None:
        self.lens, self.changes = lens, self.changes + 1

    def offer_depth(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> None:
        if self._images.offer(stamp, metres):
            self.has_depth, self.changes = True, self.changes + 1

    def reference(self, track: Track | None = None) -> Reference:
        """With the scene as it is known by now."""
        changes = self.changes  # messages may come while `load` runs in another thread
        if self._latest is None or self._latest[0] != changes:
            known = replace(self._given, camera=self.camera or self.lens, warnings=[], _views={})
            if self.has_depth and not self._depth:
                known.depth, known.depth_unit = self._images.values, "m"
            if self._latest and self.camera:
                known.rig = self._latest[1].rig
            self._latest = changes, known
        known = self._latest[1]
        return known if track is None else replace(known, track=track)

    def view(self, camera_name: str | None) -> FlowScene | None:
        """For the provisional score. The lens is prepared once, so that its warnings are given once."""
        changes, (then, view) = self.changes, self._views.get(camera_name, (0, None))
        if view is None and self.has_camera and self.has_depth:
            view = self.reference().view(camera_name, False)
        elif view is not None and then != changes and not self._depth:
            view = FlowScene(view.lens, self._images.values)
        if view is not None:
            self._views[camera_name] = changes, view
        return view

    @property
    def warnings(self) -> list[str]:
        return self._warnings + self.reference().warnings


logger = logging.getLogger(__name__)


class Scorer:
    """Give the poses to `runs`. `sources` name the reference and the estimate in messages."""

    def __init__(
        self,
        scene: LiveScene,
        bodies: BodyResolver,
        output: Path,
        sources: tuple[str, str] = ("the reference", "the estimate"),
        alignment: str = "sim3",
        join_resets: bool = False,
    ) -> None:
        self.destination = ResultFolder(output, SCORE, scene.inputs)
        self.destination.check()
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
        with self.destination.staged() as folder:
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


def _counts_frames(stream: PoseBuffer) -> bool:
    return not (stream.stamps % SECOND).any() and stream.last < 10**8 * SECOND
