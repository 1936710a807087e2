"""Turns a recording, of images or of detections, into a take."""

from collections.abc import Sequence
from pathlib import Path

from p365_capture.recordings.recording import open_recording
from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.frontend.journal import journal_in, journal_rig, read_journal
from p365_gt.frontend.sequences import chosen_cameras, take_of_detections, track_recording
from p365_gt.observations.sequence import SightingSequence


def check_closeup(closeup: AnyPath | None, camera: Rig | AnyPath | None) -> None:
    """The close-up is read last, so catch its simplest faults before the long work."""
    if closeup is None and camera is not None:
        raise InputError.at("--closeup-camera", "there is no close-up recording", "Give one with --closeup.")
    if closeup is not None and not Path(closeup).exists():
        raise InputError.at(closeup, "there is no such file or folder", "Check the path.")
    if (
        camera is not None
        and not isinstance(camera, Rig)
        and str(camera) != "equirect"
        and not Path(camera).exists()
    ):
        raise InputError.at(camera, "there is no such file or folder", "Check the path.")


def holds_images(path: Path) -> bool:
    """Whether a recording is to be tracked, rather than a file of detections or of sightings."""
    return path.suffix.lower() not in (".csv", ".tsv", ".txt") and not journal_in(path)


def read_take(
    path: Path, camera: Rig | AnyPath | None, boards: BoardSet, use: Sequence[str] = ()
) -> SightingSequence:
    if journal := journal_in(path):
        if camera is not None or use:
            raise InputError.at(
                path, "sightings from gt_node carry their own calibration", "Leave out --camera and --use."
            )
        return _checked(read_journal(journal), boards, journal)
    if holds_images(path):
        return track_recording(open_recording(path, camera, use), boards)
    rig = _given_rig(path, camera)
    return take_of_detections(read_detections(path), rig, boards, use, path)


def read_rigs(path: Path, camera: Rig | AnyPath | None, use: Sequence[str] = ()) -> tuple[Rig, Rig]:
    """The rig that `read_take` will use, and the whole calibration."""
    if journal := journal_in(path):
        rig = journal_rig(journal)
        return rig, rig
    if holds_images(path):
        recording = open_recording(path, camera, use)
        return recording.rig, recording.whole_rig
    whole = _given_rig(path, camera)
    return chosen_cameras(whole, use), whole


def _given_rig(path: Path, camera: Rig | AnyPath | None) -> Rig:
    if camera is None:
        raise InputError.at(path, "a detections file carries no calibration", "Give one with --camera.")
    return camera if isinstance(camera, Rig) else load_rig(camera)


def _checked(take: SightingSequence, boards: BoardSet, journal: Path) -> SightingSequence:
    """The sightings were measured against the boards as they were then described."""
    recorded = journal.with_name("boards.yaml")
    differs = recorded.is_file() and load_boards(recorded).runs != boards.runs
    if differs or take.sightings.boards.max(initial=0) >= len(boards):
        fix = "Give --boards the boards.yaml beside it; --distances can correct their scale."
        raise InputError.at(journal, "it was recorded with other boards", fix)
    return take
