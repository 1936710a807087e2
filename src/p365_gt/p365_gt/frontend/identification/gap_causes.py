"""Why each frame without a board has none, and what to do about it."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.targets.board import BoardSet
from p365_gt.frontend.template import template_of
from p365_gt.observations.appearance import SETTINGS, GapCause
from p365_gt.observations.sequence import SightingSequence

_EVERY_WAY = np.vstack([np.eye(3), -np.eye(3)])


@dataclass(frozen=True)
class Diagnosis:
    """A cause in a few words, as a clause about some frames, and the advice for the next take."""

    label: str
    reason: str
    advice: str

    @property
    def text(self) -> str:
        """The reason and the advice, to follow a colon."""
        return f"{self.reason}. {self.advice}"


DIAGNOSES = {
    GapCause.DARK: Diagnosis("too dark", "the image is too dark", "Add light, or raise the ISO"),
    GapCause.BRIGHT: Diagnosis(
        "overexposed", "the image is overexposed", "Lower the exposure, and keep boards out of direct sun"
    ),
    GapCause.BLURRED: Diagnosis(
        "blurred", "the image is blurred", "Turn more slowly or shorten the exposure, and check the focus"
    ),
    GapCause.COVERED: Diagnosis(
        "covered",
        "the lens is covered, or faces a blank surface",
        "Keep hands, clothes and cables clear of it",
    ),
    GapCause.TOO_FAR: Diagnosis(
        "too far",
        "the boards are too far away to be read",
        "Lay boards nearer to that part of the path, or print them larger",
    ),
    GapCause.OUT_OF_VIEW: Diagnosis(
        "out of view",
        "no board is in view",
        "Keep the camera on the boards, or lay more where it looks",
    ),
}


def gap_causes(sequence: SightingSequence, boards: BoardSet) -> Ints:
    """The `GapCause` (n,) of each frame of the main recording.

    An image alone cannot tell boards that are too far from none, nor whether its blur would hide a marker.
    The nearest frame with boards does: it shows how large they were, and whether they were leaving the image.
    """
    count, appearance = len(sequence.stamps), sequence.appearance
    sighted = np.unique(sequence.sightings.frames[sequence.sightings.frames < count])
    found = appearance.image_causes()
    if not len(sighted):  # the boards file may be at fault, and the boards in plain view
        found[found == GapCause.OUT_OF_VIEW] = GapCause.NONE
    elif found.any():
        nearest = sighted[np.searchsorted((sighted[:-1] + sighted[1:]) / 2, appearance.frames)]
        cell_px, is_inside = (each[nearest] for each in _boards_seen(sequence, boards, nearest[found > 0]))
        is_harmless = appearance.columns["blur"] < np.minimum(cell_px, SETTINGS.sure_blur_px)
        found[(found == GapCause.BLURRED) & is_harmless] = GapCause.OUT_OF_VIEW
        found[(found == GapCause.OUT_OF_VIEW) & is_inside & (cell_px < SETTINGS.far_cell_px)] = (
            GapCause.TOO_FAR
        )
    causes = np.full(count, GapCause.NONE)
    causes[appearance.frames] = found
    return causes


def _boards_seen(sequence: SightingSequence, boards: BoardSet, frames: Ints) -> tuple[Floats, Bools]:
    """The largest cell (n,) in pixels where narrowest, and whether (n,) a board is well inside the view.

    Only the rows of `frames` are filled in.
    """
    sightings, count = sequence.sightings, len(sequence.stamps)
    cell_px, is_inside = np.zeros(count), np.zeros(count, bool)
    for row in np.flatnonzero(np.isin(sightings.frames, frames)):
        board, camera = boards[sightings.boards[row]], sequence.cameras[sightings.cameras[row]]
        frame, camera_from_board = sightings.frames[row], sightings.camera_from_board[row, 0]
        centre = poses.transform(camera_from_board, board.layout.outline).mean(0)
        pixels = camera.lens.project(centre + template_of(board).cell * camera_from_board[:3, :2].T)
        sides = pixels - camera.lens.project(centre)
        narrowest = np.linalg.norm(sides, -2) if np.isfinite(sides).all() else np.inf
        cell_px[frame] = max(cell_px[frame], narrowest)
        turned = centre / np.linalg.norm(centre) + SETTINGS.far_margin_rad * _EVERY_WAY
        is_inside[frame] |= _is_seen(sequence, turned @ camera.rig_from_camera[:3, :3].T).all()
    return cell_px, is_inside


def _is_seen(sequence: SightingSequence, rays: Floats) -> Bools:
    """Whether (n,) any camera sees these directions (n, 3) in the rig's frame."""
    in_image = [
        camera.lens.in_image(camera.lens.project(rays @ camera.rig_from_camera[:3, :3]))
        for camera in sequence.cameras[: sequence.rig_size]
    ]
    return np.asarray(np.any(in_image, axis=0))


def count_causes(causes: Ints) -> dict[GapCause, int]:
    """The number of frames with each cause that occurs, the most frequent first."""
    counts = np.bincount(causes, minlength=len(GapCause))
    return {
        GapCause(each): int(counts[each])
        for each in np.argsort(-counts, kind="stable")
        if each and counts[each]
    }


def name_causes(causes: Ints) -> str:
    """The causes of some frames in a few words, such as '12 blurred, 3 too dark'."""
    return ", ".join(f"{count} {DIAGNOSES[cause].label}" for cause, count in count_causes(causes).items())
