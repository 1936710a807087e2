"""Sites with a survey, for the tests and the benchmark."""

import numpy as np

from p365_capture.simulation.scene import Placement, Scene
from p365_core.formats.calibration import load_rig
from p365_core.formats.surveys import read_survey
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import interpolate
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardRun, BoardSet, Layout
from support.scenes.sites import Site


def penn_site(folder, every=1, path="gt_af.txt"):
    """PennCOSYVIO's tags, rig and walk."""
    tags = read_survey(folder / "tags.txt")
    size = tags[0].size
    layout = Layout("marker", "DICT_APRILTAG_36h11", size)
    boards = BoardSet([BoardRun(layout, count=max(tag.marker for tag in tags) + 1)])
    centre_from_board = poses.compose(np.eye(3), [-size / 2, -size / 2, 0])
    placements = [
        Placement(boards[tag.marker], poses.compose(tag.world_from_marker, tag.position) @ centre_from_board)
        for tag in tags
    ]
    walk = read_trajectory(folder / path).trajectory

    def motion(seconds):
        return interpolate(walk, np.rint(seconds * 1e9).astype(np.int64))

    rig = load_rig(folder / "extrinsic_calibration.txt")
    return Site(boards, Scene(placements), motion, walk.stamps[::every] / 1e9, rig)


def detect_each(site, noise):
    """Tag by tag, which spares the slow search for tags that hide one another."""
    parts = [
        site.with_placements([placement]).detect(noise, seed)
        for seed, placement in enumerate(site.scene.placements)
    ]
    names = "stamps", "cameras", "markers", "corners"
    columns = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
    order = np.argsort(columns[0], kind="stable")
    return Detections(*(column[order] for column in columns), parts[0].camera_names)


def measured(site, sigma, seed=0, corners=(None,), boards=None):
    """Rows [marker, corner, position] for the first marker of each board."""
    random, rows = np.random.default_rng([seed, 11]), []
    for placement in site.scene.placements:
        if boards is None or placement.board.number in boards:
            square = (
                np.pad(placement.board.layout.marker_corners[0], ((0, 0), (0, 1))) * site.scene.print_scale
            )
            for corner in corners:
                point = square.mean(0) if corner is None else square[corner]
                position = poses.transform(placement.world_from_board, [point])[0]
                rows.append([placement.board.first_id, corner, position + random.normal(0, sigma, 3)])
    return rows


def write_survey(folder, rows, sigma):
    lines = [
        f"{marker},{'' if corner is None else corner},{x:.6f},{y:.6f},{z:.6f},{sigma}"
        for marker, corner, (x, y, z) in rows
    ]
    (folder / "survey.csv").write_text("\n".join(["marker,corner,x,y,z,sigma", *lines, ""]))
    return folder / "survey.csv"


def world_errors(site, result):
    """Each pose's distance from the truth, with no fit; and the chi-square of that error."""
    errors = result.trajectory.positions - site.truth(result)[:, :3, 3]
    whitened = np.linalg.solve(result.trajectory.covariances[:, :3, :3], errors[..., None])[..., 0]
    return np.linalg.norm(errors, axis=1), (errors * whitened).sum(1)
