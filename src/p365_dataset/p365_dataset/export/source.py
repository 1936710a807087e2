"""What is exported: a trajectory, and whatever its result folder knows besides."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.views.renderer import locate_view, parse_views
from p365_core.formats.documents.io import read_document
from p365_core.formats.point_clouds import Cloud, read_cloud
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_dataset.export.request import Request
from p365_eval.association.coverage import row_stamps
from p365_eval.inputs.body_frames import pose_of_frame
from p365_eval.inputs.reference import Reference
from p365_gt.frontend.reading import holds_images

log = logging.getLogger(__name__)

_MOST_FRAMES = 5_000_000


@dataclass(frozen=True, eq=False)
class Source:
    track: Track

    @classmethod
    def read(cls, source: str) -> "Source":
        track = read_trajectory(source)
        if not len(track.trajectory):
            raise InputError.at(source, "there is no pose in it", "Check that this is the right file.")
        if not track.has_orientation:
            cause = "it has positions only, and every format holds orientations too"
            raise InputError.at(source, cause, "Give a trajectory with quaternions or matrices.")
        return cls(track)

    @property
    def folder(self) -> Path | None:
        """That of a `gt` or `reconstruct` result."""
        return Path(self.track.source) if self.track.kind == "gt" else None

    @property
    def rig(self) -> Rig | None:
        return Reference(self.track).own_rig

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options that the result was made with."""
        if self.folder is None or not (file := self.folder / "summary.json").is_file():
            return {}
        summary = read_document(file)
        settings = summary.get("settings") if isinstance(summary, dict) else None
        return settings if isinstance(settings, dict) else {}

    def input(self, option: str) -> Path | None:
        """Where one of those inputs still is. A relative path may start from any folder above the result."""
        named = self.settings.get(option)
        if self.folder is None or not isinstance(named, str):
            return None
        places = (start / named for start in (*self.folder.absolute().parents, Path()))
        found = list(filter(Path.exists, places))
        if others := [place for place in found if not place.samefile(found[0])]:
            log.warning("%s is taken to be %s, but could also be %s.", named, found[0], others[0])
        return found[0] if found else None

    def frame_stamps(self) -> Ints:
        """Where no recording gives them. A frame whose number the trajectory leaves out keeps its place."""
        rows = row_stamps(self.track)
        if self.track.timed:
            return rows
        first, last = rows[[0, -1]] // SECOND
        if first < 0 or last > _MOST_FRAMES:
            cause = f"frame numbers from {first} to {last} are not those of a video"
            raise InputError.at(self.track.source, cause, "Number the frames from 0.")
        return np.arange(last + 1) * SECOND

    def check_numbers(self, recording: Path, count: int) -> None:
        """Frame numbers that count from 1 would put every pose on the next frame."""
        first, last = row_stamps(self.track)[[0, -1]] // SECOND
        if first < 0 or last >= count:
            cause = f"it numbers frames {first} to {last}, and those of {recording} are 0 to {count - 1}"
            raise InputError.at(self.track.source, cause, "Give its own recording, and number from 0.")

    def warn_if_renumbered(self) -> None:
        """For the formats that go by frame number, where no recording gives the numbers."""
        if isinstance(named := self.settings.get("recording"), str) and not holds_images(Path(named)):
            log.warning(
                f"{self.folder} was not solved from images, so frames in which nothing was found may be "
                "missing from its numbering. Give --recording to number by the video."
            )

    def rig_from_frame(self, frame: str | None) -> Floats:
        if frame is None:
            return np.eye(4)
        # A result keeps only the cameras that filmed it. The rig's other devices are in its calibration.
        whole = self.input("camera") if (own := self.rig) and frame not in own.names else None
        return pose_of_frame(frame, "--frame", Reference(self.track, whole), self.track)[0]

    def rig_from_body(self, request: Request) -> Floats:
        """For the formats that hold the poses of one frame: a view, a given frame, or the source's own."""
        if len(request.view) + (request.frame is not None) > 1:
            cause = f"{request.format} holds the poses of one frame"
            raise InputError.at("--view", cause, "Give one --view or one --frame.")
        if request.view:
            view, rig = parse_views(request.view, "--view")[0], self.rig
            return locate_view(rig, view) if rig else view.rig_from_view
        return self.rig_from_frame(request.frame)

    def cloud(self) -> Cloud | None:
        """A reconstruction's points."""
        file = self.folder and self.folder / "points.ply"
        return read_cloud(file) if file and file.is_file() else None

    def marker_corners(self) -> Floats:
        """(n, 3) in the world, for the boards of the map."""
        from p365_core.formats.boards import load_boards
        from p365_gt.mapping.model.board_map import load_map, trusted

        if self.folder is None or not (self.folder / "map.yaml").is_file():
            return np.empty((0, 3))
        board_map, file = load_map(self.folder), self.input("boards")
        boards = load_boards(file) if file else None
        if boards is None or max(board.number for board in board_map.boards) >= len(boards):
            log.warning("%s: its boards file is gone or changed, so there are no 3D points.", self.folder)
            return np.empty((0, 3))
        parts = []
        for board in trusted(board_map):
            flat = boards[board.number].layout.marker_corners.reshape(-1, 2) * board_map.print_scale
            parts.append(poses.transform(board.world_from_board, np.pad(flat, ((0, 0), (0, 1)))))
        return np.concatenate(parts)
