"""A wrong boards file, mirrored images or a wrong rig: the mistake that is named is the one that was made."""

from dataclasses import replace

import numpy as np
import pytest

from p365_core import Rig
from p365_core.formats.boards import write_boards
from p365_core.geometry import poses
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.rig import Camera
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt import ground_truth
from p365_gt.frontend.identification.board_mistakes import with_boards_as_printed
from p365_gt.frontend.identification.rig_mistakes import check_rig_transforms, rig_disagreement
from p365_gt.frontend.quality_check import check_recording
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from support.files.printed_sheets import LENS, charuco_sheet, grid_sheet, save_photos, views_of
from support.scenes.sites import floor_site

TAGS = "DICT_APRILTAG_36h11"
GRID = Layout("grid", "DICT_4X4_1000", 0.06, 4, 3, 0.015)
RIG_FROM_CAMERA = poses.compose(poses.rotation_from_vector([0.02, -0.15, 0.03]), [0.08, 0.01, 0])


def solve(folder, layout, camera=None, count=1):
    write_boards(folder / "boards.yaml", BoardSet([BoardRun(layout, count=count)]))
    return ground_truth(folder, boards=folder / "boards.yaml", camera=camera or Rig.single(LENS))


@pytest.mark.parametrize(
    ("sheet", "described", "key"),
    [
        (grid_sheet(TAGS, turns=2), replace(GRID, dictionary=TAGS), "marker_rotation: 180"),
        (grid_sheet(TAGS), replace(GRID, dictionary=TAGS, border_bits=2), "border_bits: 1"),
        (
            charuco_sheet(5, 4, True),
            Layout("charuco", "DICT_4X4_1000", 0.048, 5, 4, 0, 0.064),
            "legacy: true",
        ),
    ],
    ids=["upright tags", "thin border", "legacy"],
)
def test_boards_that_differ_in_no_length_are_used_as_printed(tmp_path, sheet, described, key):
    result = solve(save_photos(tmp_path, sheet), described)
    true_positions = poses.invert(views_of(sheet))[:, :3, 3] * [1, -1, -1]
    assert np.abs(result.trajectory.positions - true_positions).max() < 0.001
    assert result.summary["warning_codes"][0] == "boards_as_printed"
    assert f"but with `{key}`. " in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("sheet", "change", "message"),
    [
        (grid_sheet(), np.fliplr, "The images are mirrored"),
        (grid_sheet(), np.flipud, "The images are mirrored"),
        (grid_sheet("DICT_5X5_1000"), np.asarray, "The images show other boards.*DICT_5X5_1000"),
        (grid_sheet(cols=3, rows=4), np.asarray, "The images show other boards.*cols 3, rows 4"),
        (grid_sheet(first=50), np.asarray, "The images show other boards.*first_id 50"),
        (grid_sheet(), np.zeros_like, "^No board was found.*no marker of any"),
    ],
    ids=["mirrored", "flipped", "dictionary", "cols and rows", "ids", "dark"],
)
def test_any_other_mistake_is_named(tmp_path, sheet, change, message):
    with pytest.raises(UnsolvableError, match=message):
        solve(save_photos(tmp_path, sheet, change), GRID)


def test_lone_markers_that_read_as_others_in_a_mirror_give_no_poses(tmp_path):
    photos = save_photos(tmp_path, grid_sheet(cols=5, rows=4), np.fliplr)
    with pytest.raises(UnsolvableError, match=r"The images are mirrored"):
        solve(photos, Layout("marker", "DICT_4X4_1000", 0.06), count=1000)


def test_a_failure_is_not_blamed_on_boards_that_fit(tmp_path):
    def work(_):
        raise UnsolvableError("Something else.")

    with pytest.raises(UnsolvableError, match=r"^Something else\.$"):
        with_boards_as_printed(work, BoardSet([BoardRun(GRID)]), save_photos(tmp_path, grid_sheet()))


def test_a_check_of_a_take_names_the_mistake_too(tmp_path):
    write_boards(tmp_path / "boards.yaml", BoardSet([BoardRun(GRID)]))
    photos = save_photos(tmp_path, grid_sheet(), np.fliplr)
    report = check_recording(photos, Rig.single(LENS), tmp_path / "boards.yaml")
    assert report["boards"]["frames"] == 3 and "mirrored" in report["problems"][0]


def test_the_order_of_a_detectors_corners_is_named(tmp_path):
    place = floor_site(seconds=0.5)
    detections = place.detect()
    with pytest.raises(UnsolvableError, match="corners 3, 2, 1 and 0 as 0 to 3"):
        place.solve(tmp_path, replace(detections, corners=detections.corners[:, ::-1]))


def test_a_stereo_transform_that_is_inverted_is_named(tmp_path):
    save_photos(tmp_path / "a", grid_sheet())
    save_photos(tmp_path / "b", grid_sheet(), rig_from_camera=RIG_FROM_CAMERA)
    rig = Rig((Camera("a", LENS), Camera("b", LENS, poses.invert(RIG_FROM_CAMERA))))
    with pytest.raises(UnsolvableError, match=r"^The transform between a and b .* fits inverted"):
        solve(tmp_path, GRID, rig)


def two_cameras(given, shared):
    """Exact sightings by a rig that is calibrated as `given`: of one board, or of one for each camera."""
    first = views_of(grid_sheet(), 8)
    other_board = np.eye(4) if shared else poses.compose(poses.rotation_from_vector([0, 1, 0]), [0.5, 0, 0])
    both = np.concatenate([first, poses.invert(RIG_FROM_CAMERA) @ first @ other_board])
    cameras = np.repeat([0, 1], 8)
    keys = np.column_stack([np.tile(np.arange(8), 2), cameras, cameras * (not shared)])
    sightings = Sightings.unfitted(np.empty((0, 4)), np.zeros(16, int), np.full(16, 12), keys)
    sightings = replace(sightings, camera_from_board=np.stack([both, both], 1))
    sequence = SightingSequence((Camera("a", LENS), Camera("b", LENS, given)), np.arange(8), 8, sightings)
    return sequence, BoardSet([BoardRun(GRID, count=2)])


ROTATION, TRANSLATION = RIG_FROM_CAMERA[:3, :3], RIG_FROM_CAMERA[:3, 3]
W_FIRST = poses.rotation_from_quaternion(np.roll(poses.quaternion_from_rotation(ROTATION), 1))


@pytest.mark.parametrize("shared", [True, False], ids=["one board", "no shared view"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (poses.invert(RIG_FROM_CAMERA), "fits inverted, or"),
        (poses.compose(ROTATION, 100 * TRANSLATION), "fits with its translation divided by 100\\."),
        (poses.compose(ROTATION, -TRANSLATION), "translation negated"),
        (poses.compose(ROTATION.T, TRANSLATION), "rotations look inverted"),
        (poses.compose(W_FIRST, TRANSLATION), "w-first"),
    ],
)
def test_each_mistake_in_a_rig_is_named(given, message, shared):
    with pytest.raises(UnsolvableError, match=message):
        check_rig_transforms(*two_cameras(given, shared))


@pytest.mark.parametrize("shared", [True, False])
def test_a_rig_that_no_usual_mistake_explains_is_only_said_to_disagree(shared):
    right, wrong = (two_cameras(RIG_FROM_CAMERA @ poses.exp(np.full(6, size)), shared) for size in (0, 0.1))
    check_rig_transforms(*right)
    check_rig_transforms(*wrong)
    assert rig_disagreement(*right) == "" and "a and b disagree" in rig_disagreement(*wrong)
