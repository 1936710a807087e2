"""One estimate's live score: provisional at any time, and at the end the same as `p365 eval` gives.

`LiveScene` gathers the camera and the depth, from files or from messages. `Scorer` combines them with the
buffered poses.
"""

import math
import re
import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.calibration import load_rig
from p365_core.formats.text.files import natural_key
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime import atomic
from p365_core.runtime.errors import P365Error, UnsolvableError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE
from p365_core.runtime.warnings import Notice, recorded, warning_fields
from p365_core.sensors.lens import Lens
from p365_eval.evaluation import parse_options, write_score
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.inputs.depth import load_depth
from p365_eval.inputs.reference import Reference, Size
from p365_eval.inputs.rig_bags import DepthReservoir
from p365_eval.inputs.rig_frames import BodyResolver
from p365_eval.live.provisional import IncrementalPairing, ProvisionalScore, provisional_score
from p365_eval.live.streams import PoseBuffer, Run, RunSplitter, warn_of_faults
from p365_eval.metrics.clocks import shifted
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

    def end_run(self) -> "LiveScene":
        """Begin a new sample of the depth topic. Returns a scene that keeps the one so far."""
        ended = copy(self)
        self._images, self._flow_scenes = DepthReservoir(), {}
        self.has_depth, self.changes = bool(self._depth), self.changes + 1
        return ended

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
        self.scene, self.bodies, self._sources, self._offset = scene, bodies, sources, offset
        self._begin(output)

    def end_run(self, output: Path) -> "Scorer":
        """Begin again with no poses, for `output`. Returns a scorer that keeps the run so far."""
        ended = copy(self)
        self._begin(output)
        ended.scene, ended.bodies = self.scene.end_run(), copy(self.bodies)
        ended.bodies.from_messages = dict(self.bodies.from_messages)
        return ended

    def _begin(self, output: Path) -> None:
        self.destination = ResultFolder(output, SCORE, self.scene.inputs)
        self.destination.check()
        self.output, self.runs = output, RunSplitter()
        run = self.runs.current
        self.pairing = IncrementalPairing(run.reference, run.estimate, self._options.join_resets)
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
        resets = [leap.stamp / SECOND for leap in leaps if leap.kind == "reset"]
        return remarks + self._faults(run, resets) + run.left_out

    def finish(self, remarks: Sequence[str] = (), finished: Track | None = None) -> dict[str, Any]:
        """Write the folder of `p365 eval -o`, and return its summary. Raises P365Error.

        A `finished` ground truth takes the place of the reference's live poses.
        """
        with recorded() as notices:
            run = self.runs.finish()
            if not (finished or len(run.reference)) or not len(run.estimate):
                raise UnsolvableError(self._overlap_problem(run))
            live, estimate = run.tracks(self._sources)
            estimate = replace(estimate, body_frame=self.bodies.from_messages.get("estimate") or None)
            reference = self.scene.reference(finished or live)
            if finished and finished.body_frame:
                self.bodies.from_messages["reference"] = finished.body_frame
            body, camera = self.bodies.resolve(reference)
            # The offset is taken out and applied again, so that the report and its advice include it.
            offset = "auto" if self._offset is None else format_seconds(self._offset)
            options = replace(self._options, estimate_frame=body, camera_frame=camera, time_offset=offset)
            estimate = shifted(estimate, -(self._offset or 0))
            result = score(reference, estimate, options)
            resets = [event["stamp"] for event in result.summary["events"] if event["kind"] == "reset"]
            warn_of_faults([*self._faults(run, resets), *remarks])
        result.summary.update(warning_fields(self.scene.notices + notices))
        with self.destination.staged() as folder:
            write_score(folder, result)
        return result.summary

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
        """The assumptions made and the `resets` found (in seconds), in words."""
        faults = list(self.bodies.notes)
        # A new world frame is a reset even where no pose pairs up.
        last = max(resets, default=-math.inf) if self._offset is not None else math.inf
        resets = resets + [each / SECOND for each in run.estimate.new_worlds if each / SECOND > last]
        if resets:
            joined = self._options.join_resets
            treatment = "joined to the pose before" if joined else "scored as published; see join_resets"
            faults.append(f"the estimate was reset {_how_often(resets)} ({treatment})")
        return faults


def finished_reference(folder: Path, since: float, stamps: Ints) -> Track:
    """Wait until no GT node holds this result, and read it. `since` is the node's start in Unix time.

    Of that node's runs, FOLDER, FOLDER.run2 and so on, it is the one that has most of the live `stamps`.
    """
    while True:
        try:
            with atomic.exclusive(folder):
                break
        except BlockingIOError:
            time.sleep(0.1)
    own = folder.resolve()
    later = [
        path for path in own.parent.iterdir() if re.fullmatch(rf"{re.escape(own.name)}\.run\d+", path.name)
    ]
    summaries = [
        each / GROUND_TRUTH.main_file
        for each in (folder, *sorted(later, key=lambda path: natural_key(path.name)))
    ]
    tracks = [
        read_trajectory(file.parent) for file in summaries if file.is_file() and file.stat().st_mtime >= since
    ]
    if not tracks:
        raise UnsolvableError(f"{folder} has no ground truth of this run. See why its node failed.")
    return max(reversed(tracks), key=lambda track: np.isin(stamps, track.trajectory.stamps).sum())


def _how_often(seconds: list[float]) -> str:
    return f"{'once,' if len(seconds) == 1 else f'{len(seconds)} times, last'} at {seconds[-1]:.3f} s"
