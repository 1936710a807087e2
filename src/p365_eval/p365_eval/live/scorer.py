"""One estimate's live score: provisional at any time, and at the end the same as `p365 eval` gives.

`LiveScene` gathers the camera and the depth, from files or from messages. `Scorer` combines them with the
buffered poses.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime import atomic
from p365_core.runtime.errors import P365Error, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE
from p365_core.runtime.warnings import Notice, recorded, warn, warning_fields
from p365_core.sensors.lens import Lens
from p365_eval.association.clocks import shifted
from p365_eval.evaluation import parse_options, write_score
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.depth import load_depth
from p365_eval.inputs.reference import Reference, Size
from p365_eval.inputs.rig_bags import DepthReservoir
from p365_eval.inputs.rig_frames import BodyResolver
from p365_eval.live.provisional import IncrementalPairing, ProvisionalScore, provisional_score
from p365_eval.live.streams import PoseBuffer, Run, RunSplitter
from p365_eval.protocols.scoring import score


class LiveScene:
    """The camera and the depth of a live score. Call `load` before anything else.

    `camera`, `image_size` and `depth` are those of `p365 eval`. Where one is empty, messages fill it in.
    """

    def __init__(self, camera: str = "", image_size: Size | None = None, depth: str = "") -> None:
        self.camera, self._size, self._depth = camera, image_size, depth
        self.inputs = [camera, depth]
        self.lens: Lens | None = None
        self.has_depth = bool(depth)
        self.changes = 0  # counts what messages have added, so that cached results can be renewed
        self._images = DepthReservoir()
        self._given = Reference(PoseBuffer().track(""), camera or None, image_size, depth or None)
        self._latest: tuple[int, Reference] | None = None
        self._notices: list[Notice] = []
        self._flow_scenes: dict[str | None, tuple[int, FlowScene]] = {}

    @property
    def has_camera(self) -> bool:
        """Whether a calibration was given or has arrived."""
        return bool(self.camera or self.lens)

    def load(self) -> None:
        """Read the files and compile the flow, which may take seconds. Raises InputError."""
        with recorded() as self._notices:
            if self.camera:
                load_rig(self.camera, self._size)
            elif self._depth:
                self._given.depth, self._given.depth_unit = load_depth(self._depth), "m"
            flow_scene = self.flow_scene(None) or FlowScene(Lens("pinhole", (1, 1), (2, 2)), np.ones(1))
        flow_scene.model.flows(np.eye(4)[None])

    def set_lens(self, lens: Lens) -> None:
        """Use the lens of a camera_info message."""
        self.lens, self.changes = lens, self.changes + 1

    def offer_depth(self, stamp: int, metres: Callable[[], NDArray[Any]]) -> None:
        """Offer a depth image, which `metres()` decodes only if it is used."""
        if self._images.offer(stamp, metres):
            self.has_depth, self.changes = True, self.changes + 1

    def reference(self, track: Track | None = None) -> Reference:
        """A `Reference` for `track`, with the camera and the depth as they are known so far."""
        changes = self.changes  # messages may come while `load` runs in another thread
        if self._latest is None or self._latest[0] != changes:
            known = replace(self._given, camera=self.camera or self.lens, notices=[], _scenes={})
            if self.has_depth and not self._depth:
                known.depth, known.depth_unit = self._images.values, "m"
            if self._latest and self.camera:
                known.rig = self._latest[1].rig
            self._latest = changes, known
        known = self._latest[1]
        return known if track is None else replace(known, track=track)

    def flow_scene(self, camera_name: str | None) -> FlowScene | None:
        """The lens and depths for the provisional score. The lens is prepared, and warned of, once."""
        changes, (cached_changes, flow_scene) = self.changes, self._flow_scenes.get(camera_name, (0, None))
        if flow_scene is None and self.has_camera and self.has_depth:
            flow_scene = self.reference().flow_scene(camera_name, False)
        elif flow_scene is not None and cached_changes != changes and not self._depth:
            flow_scene = FlowScene(flow_scene.lens, self._images.values)
        if flow_scene is not None:
            self._flow_scenes[camera_name] = changes, flow_scene
        return flow_scene

    @property
    def notices(self) -> list[Notice]:
        """The warnings about the camera and the depth."""
        return self._notices + self.reference().notices


class Scorer:
    """Scores the poses that are added to `runs`. `sources` name the two sides in messages.

    `offset` is the nanoseconds that the estimate's stamps already hold. With None, the final score finds it.
    `choices` are further arguments of `evaluate`. Of those, the provisional score follows only `align_first`.
    """

    def __init__(
        self,
        scene: LiveScene,
        bodies: BodyResolver,
        output: Path,
        sources: tuple[str, str] = ("the reference", "the estimate"),
        alignment: str | None = None,
        join_resets: bool = False,
        offset: int | None = 0,
        **choices: Any,
    ) -> None:
        self._options = parse_options(align=alignment, join_resets=join_resets, **choices)
        self.destination = ResultFolder(output, SCORE, scene.inputs)
        self.destination.check()
        self.scene, self.bodies, self.output, self.runs = scene, bodies, output, RunSplitter()
        self._sources, self._offset = sources, offset
        self.pairing = IncrementalPairing(
            self.runs.current.reference, self.runs.current.estimate, join_resets
        )
        self._cached: tuple[object, ProvisionalScore] = None, ProvisionalScore()

    def load(self) -> None:
        """Read and check the files that were given, which may take seconds. Raises InputError."""
        self.scene.load()
        self.bodies.check(self.scene.reference())

    @property
    def state(self) -> object:
        """A value that changes whenever a pose of the current run arrives."""
        run = self.runs.current
        return run.reference, run.reference.changes, run.estimate, run.estimate.changes

    def update(self) -> ProvisionalScore:
        """The provisional score of the current run, at a cost that does not depend on its length."""
        run, options = self.runs.current, self._options
        if (self.pairing.reference, self.pairing.estimate) != (run.reference, run.estimate):
            self.pairing = IncrementalPairing(run.reference, run.estimate, options.join_resets)
        if waiting := self._overlap_problem(run):
            return ProvisionalScore(waiting)
        try:
            frames = self.bodies.frames(self.scene.reference())
            flow_scene = self.scene.flow_scene(frames.camera_name)
        except P365Error as error:
            self.pairing.update()
            return ProvisionalScore(str(error), {"pairs": len(self.pairing)})
        transforms = frames.reference_from_body.tobytes(), frames.body_from_camera.tobytes()
        state = self.state, flow_scene, transforms
        if state != self._cached[0] or self.pairing.behind:
            self.pairing.update()
            self.pairing.find_leaps(frames.reference_from_body)
            result = provisional_score(
                self.pairing, frames, flow_scene, options.alignment, options.align_first
            )
            self._cached = state, result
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
        leaps = self.pairing.leaps
        if jumps := [leap for leap in leaps if leap.kind == "jump"]:
            when = _how_often([leap.stamp / SECOND for leap in jumps])
            remarks.append(f"the estimate jumped {when}, by {jumps[-1].distance:.2f} m")
        return remarks + self._faults(run, [leap.stamp / SECOND for leap in leaps if leap.kind == "reset"])

    def finish(self, remarks: Sequence[str] = (), finished: Track | None = None) -> dict[str, Any]:
        """Write the folder of `p365 eval -o`, and return its summary. Raises P365Error.

        A `finished` ground truth takes the place of the reference's live poses.
        """
        self.runs.flush()
        run, last = self.runs.scored, self.runs.current.number
        if not len(run.reference) or not len(run.estimate):
            raise UnsolvableError(self._overlap_problem(run))
        body, camera = self.bodies.resolve(self.scene.reference())
        with recorded() as notices:
            if last > 1:
                warn(
                    "clock_restarted",
                    f"The stamps jumped back, making {last} runs. This is run {run.number}.",
                )
            reference, estimate = self._tracks(run)
            # The offset is taken out and applied again, so that the report and its advice include it.
            offset = "auto" if self._offset is None else format_seconds(self._offset)
            options = replace(self._options, estimate_frame=body, camera_frame=camera, time_offset=offset)
            estimate = shifted(estimate, -(self._offset or 0))
            result = score(self.scene.reference(finished or reference), estimate, options)
            resets = [event["stamp"] for event in result.summary["events"] if event["kind"] == "reset"]
            for fault in [*self._faults(run, resets), *remarks]:
                warn("live_input_fault", f"{fault[0].upper()}{fault[1:]}.")
        result.summary.update(warning_fields(self.scene.notices + notices))
        with self.destination.staged() as folder:
            write_score(folder, result)
        return result.summary

    def _tracks(self, run: Run) -> tuple[Track, Track]:
        reference, estimate = run.reference.track(self._sources[0]), run.estimate.track(self._sources[1])
        # As in a file, whole numbers from about 0 count frames.
        timed = not all(map(_counts_frames, (run.reference, run.estimate)))
        body = self.bodies.from_messages.get("estimate") or None
        return replace(reference, timed=timed), replace(estimate, timed=timed, body_frame=body)

    def _overlap_problem(self, run: Run) -> str:
        """Why the two sides share no time yet; empty once they do."""
        for stream, source in zip((run.reference, run.estimate), self._sources, strict=True):
            if not len(stream):
                zero = stream.left_out["a zero stamp"]
                return f"waiting for a pose on {source}" + (" whose stamp is not zero" if zero else "")
        reference, estimate = (stream.stamps[[0, -1]] / SECOND for stream in (run.reference, run.estimate))
        if max(reference[0], estimate[0]) <= min(reference[1], estimate[1]):
            return ""
        spans = [f"from {start:.3f} to {end:.3f} s" for start, end in (reference, estimate)]
        return (
            f"waiting for the stamps to overlap: the reference runs {spans[0]}, and the estimate {spans[1]}"
        )

    def _faults(self, run: Run, resets: list[float]) -> list[str]:
        """The assumptions made, the `resets` found (in seconds) and the poses left out, in words."""
        faults = list(self.bodies.notes)
        # A new world frame is a reset even where no pose pairs up.
        last = max(resets, default=-math.inf) if self._offset is not None else math.inf
        resets = resets + [each / SECOND for each in run.estimate.new_worlds if each / SECOND > last]
        if resets:
            joined = self._options.join_resets
            treatment = "joined to the pose before" if joined else "scored as published; see join_resets"
            faults.append(f"the estimate was reset {_how_often(resets)} ({treatment})")
        for stream, role in ((run.reference, "reference"), (run.estimate, "estimate")):
            faults += [
                f"poses of the {role} with {why} are left out: {n}" for why, n in stream.left_out.items()
            ]
        return faults


def finished_reference(folder: Path, since: float) -> Track:
    """Wait until no GT node holds this result, and read it. `since` is the run's start in Unix time."""
    while True:
        try:
            with atomic.exclusive(folder):
                summary = folder / GROUND_TRUTH.main_file
                if not summary.is_file() or summary.stat().st_mtime < since:
                    raise UnsolvableError(
                        f"{folder} has no ground truth of this run. See why its node failed."
                    )
                return read_trajectory(folder)
        except BlockingIOError:
            time.sleep(0.1)


def _how_often(seconds: list[float]) -> str:
    return f"{'once,' if len(seconds) == 1 else f'{len(seconds)} times, last'} at {seconds[-1]:.3f} s"


def _counts_frames(stream: PoseBuffer) -> bool:
    return not (stream.stamps % SECOND).any() and stream.last < 10**8 * SECOND
