"""What is exported: a trajectory, and what its result folder tells about the rig, the map and the inputs."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.rig import names
from p365_capture.rig.result_folders import recall_input
from p365_capture.views.renderer import locate_view, parse_views
from p365_core.formats.bags.files import split_choice
from p365_core.formats.calibration import load_rig
from p365_core.formats.point_clouds import Cloud, read_cloud
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Rig
from p365_dataset.export.options import ExportOptions
from p365_eval.inputs.body_frames import pose_of_frame, rig_with
from p365_eval.inputs.reference import Reference
from p365_eval.inputs.rig_bags import locate_frame
from p365_eval.inputs.rig_frames import is_tf_frame
from p365_eval.metrics.pairing import row_stamps
from p365_gt.frontend.reading import holds_images

MAX_FRAME_NUMBER = 5_000_000


@dataclass(frozen=True, eq=False)
class ExportSource:
    """A trajectory with orientations, from a `gt` or `reconstruct` result or from any other file."""

    track: Track

    @classmethod
    def read(cls, source: str) -> "ExportSource":
        """Read a result folder or a trajectory, and refuse one that no format could hold."""
        track = read_trajectory(source)
        if not len(track.trajectory):
            raise InputError.at(source, "there is no pose in it", "Check that this is the right file.")
        if not track.has_orientation:
            cause = "it has positions only, and every format holds orientations too"
            raise InputError.at(source, cause, "Give a trajectory with quaternions or matrices.")
        return cls(track)

    @property
    def folder(self) -> Path | None:
        """The result folder, or None for any other trajectory."""
        return Path(self.track.source) if self.track.kind == "gt" else None

    @cached_property
    def reference(self) -> Reference:
        """The trajectory with what its result remembers, also for a file under a result's sensors/."""
        return Reference(self.track)

    @cached_property
    def rig(self) -> Rig | None:
        """The cameras that filmed a result."""
        file = self.folder and self.folder / "rig.yaml"
        return load_rig(file) if file and file.is_file() else None

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that the result was made with."""
        summary = self.reference.summary if self.folder else None
        settings = summary.get("settings") if isinstance(summary, dict) else None
        return settings if isinstance(settings, dict) else {}

    def find_input(self, option: str) -> Path | None:
        """Where the file that the result's `option` named is to be found, if it still exists."""
        found = self.reference.find_input(option)
        return split_choice(found)[0] if found else None

    def inputs(self, options: ExportOptions) -> list[object]:
        """Everything that an export of this source may read, and so must leave alone."""
        own = [self.folder / name for name in ("trajectory.txt", "frames.csv")] if self.folder else []
        remembered = []
        with suppress(InputError):  # a trajectory can be exported even if its summary is damaged
            if result := self.reference.result:
                named = "recording", "camera", "boards", "stamps"
                remembered = [recall_input(self.reference.summary, option, result) for option in named]
        given = [options.source, options.recording, options.camera, options.frame, options.depth]
        return [*given, split_choice(self.track.source)[0], *own, *remembered]

    def subsampled(self, rig_from_body: Floats, every: int) -> Trajectory:
        """Every `every`-th pose, as `world_from_body`."""
        whole = self.track.trajectory
        return Trajectory(whole.stamps[::every], whole.world_from_body[::every] @ rig_from_body)

    def frame_stamps(self) -> Ints:
        """The timestamps of all frames, posed or not, for when no recording gives them.

        A trajectory of frame numbers gets one for every number from 0, so that no frame is renumbered.
        """
        stamps = row_stamps(self.track)
        if self.track.timed:
            return stamps
        first, last = stamps[[0, -1]] // SECOND
        if first < 0 or last > MAX_FRAME_NUMBER:
            cause = f"frame numbers from {first} to {last} are not those of a video"
            raise InputError.at(self.track.source, cause, "Number the frames from 0.")
        return np.arange(last + 1) * SECOND

    def check_frame_numbers(self, recording: Path, count: int) -> None:
        """Refuse numbers beyond a recording's `count` frames. Counting from 1 would shift every pose."""
        first, last = row_stamps(self.track)[[0, -1]] // SECOND
        if first < 0 or last >= count:
            cause = f"it numbers frames {first} to {last}, and those of {recording} are 0 to {count - 1}"
            raise InputError.at(self.track.source, cause, "Give its own recording, and number from 0.")

    def warn_if_renumbered(self) -> None:
        """Warn a format that goes by frame number that a result of detections may skip frames."""
        if isinstance(named := self.settings.get("recording"), str) and not holds_images(Path(named)):
            warn(
                "export_frames_renumbered",
                f"{self.folder} was not solved from images, so frames in which nothing was found may be "
                "missing from its numbering. Give --recording to number by the video.",
            )

    def rig_from_frame(self, frame: str | None) -> Floats:
        """The pose (4, 4) of `--frame` in the trajectory's own body frame."""
        if frame is None:
            return np.eye(4)
        reference = self.reference
        if (
            (own := reference.own_rig)
            and frame not in own.names
            and "inputs" not in (reference.summary or ())
        ):
            # A result of p365 0.1 has only the cameras that filmed it. The others are in its calibration.
            reference = Reference(self.track, self.find_input("camera"))
        if is_tf_frame(frame, reference) and (found := locate_frame(reference, frame)) is not None:
            return found
        return pose_of_frame(frame, "--frame", reference, self.track)[0]

    def body_frame(self, options: ExportOptions) -> str | None:
        """The name of the frame that `rig_from_body` gives, if it has one."""
        if options.view:
            return names.file_frame(parse_views(options.view, "--view")[0].name)
        if options.frame in (None, "reference"):
            return self.track.body_frame
        frame = str(options.frame)
        if rig_with(frame, self.reference):
            return names.file_frame(frame)
        return frame.lstrip("/") if is_tf_frame(frame, self.reference) else None

    def rig_from_body(self, options: ExportOptions) -> Floats:
        """The pose (4, 4) of the one frame that a trajectory file is for: a view, `--frame`, or the rig."""
        if len(options.view) + (options.frame is not None) > 1:
            cause = f"{options.format} holds the poses of one frame"
            raise InputError.at("--view", cause, "Give one --view or one --frame.")
        if options.view:
            view, rig = parse_views(options.view, "--view")[0], self.rig
            return locate_view(rig, view) if rig else view.rig_from_view
        return self.rig_from_frame(options.frame)

    def cloud(self) -> Cloud | None:
        """The points of a reconstruction, or None for any other source."""
        file = self.folder and self.folder / "points.ply"
        return read_cloud(file) if file and file.is_file() else None

    def marker_corners(self) -> Floats:
        """The marker corners of the map's trusted boards: (n, 3), in metres in the world frame."""
        from p365_core.formats.boards import load_boards
        from p365_gt.mapping.model.board_map import load_map, trusted

        if self.folder is None or not (self.folder / "map.yaml").is_file():
            return np.empty((0, 3))
        board_map, file = load_map(self.folder), self.find_input("boards")
        boards = load_boards(file) if file else None
        if boards is None or max(board.number for board in board_map.boards) >= len(boards):
            message = f"{self.folder}: its boards file is gone or changed, so there are no 3D points."
            warn("export_boards_missing", message)
            return np.empty((0, 3))
        corners = []
        for board in trusted(board_map):
            in_plane = boards[board.number].layout.marker_corners.reshape(-1, 2) * board_map.print_scale
            corners.append(poses.transform(board.world_from_board, np.pad(in_plane, ((0, 0), (0, 1)))))
        return np.concatenate(corners)
