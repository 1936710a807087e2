"""Simulated sites for the ground-truth tests, and errors against their truth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Placement, Scene, default_boards, floor_scene
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt import ground_truth

PINHOLE = Rig.single(Lens("pinhole", (720, 720, 641.2, 358.7, -0.05, 0.01, 2e-4, -1e-4), (1280, 720)))
GRIDS = default_boards()
TAGS = BoardSet([BoardRun(Layout("marker", "DICT_APRILTAG_36h11", 0.12), count=60)])


@dataclass(frozen=True)
class Site:
    boards: BoardSet
    scene: object
    motion: object
    times: np.ndarray
    rig: Rig = PINHOLE

    def detect(self, noise=0.2, seed=0):
        return simulate_detections(self.scene, self.rig, self.motion, self.times, noise, seed)

    def solve(self, folder, detections=None, **options):
        """From a detections file."""
        write_detections(folder / "detections.csv", self.detect() if detections is None else detections)
        return self.run(folder / "detections.csv", **options)

    def film(self, path, crf=20, **sensor):
        renderer = Renderer(self.scene, self.rig, Sensor(**sensor))
        width, height = self.rig.cameras[0].lens.size
        with VideoWriter(path, (width * len(self.rig.cameras), height), 30, crf) as video:
            for time in self.times:
                frame = renderer.render(self.motion, time)
                video.write(np.hstack(list(frame.images.values())), frame.stamp)
        return path

    def describe(self, folder):
        """Writes the boards and the rig, and returns them as options of the command."""
        write_boards(folder / "boards.yaml", self.boards)
        write_rig(folder / "rig.yaml", self.rig)
        return "--boards", folder / "boards.yaml", "--camera", folder / "rig.yaml"

    def run(self, recording, **options):
        _, boards, _, camera = self.describe(recording.parent)
        return ground_truth(recording, **{"boards": boards, "camera": camera, **options})

    def truth(self, result):
        return self.motion(result.trajectory.stamps / 1e9)

    def errors(self, result):
        """Distances in metres and angles in degrees, after a rigid fit."""
        return pose_errors(self.truth(result), result.trajectory.world_from_body)

    def with_placements(self, placements):
        return replace(self, scene=replace(self.scene, placements=tuple(placements)))

    def with_moved(self, number, time, twist, away=0.0):
        """The board is taken at `time`, and put down `away` seconds later."""
        others = [p for p in self.scene.placements if p.board.number != number]
        old = self.scene.placements[number]
        new = Placement(old.board, old.world_from_board @ poses.exp(twist), start=time + away)
        return self.with_placements([*others, replace(old, stop=time), new])


def floor_site(boards=GRIDS, count=10, seed=0, seconds=4.0, fps=15, rig=PINHOLE, **layout):
    scene = floor_scene(boards, count, seed, **layout)
    radius = max(0.85 * scene.reach, 0.7)
    motion = walk(seed, radius=radius, tilt=math.atan2(1.0, min(radius, 0.9)))
    return Site(boards, scene, motion, np.arange(round(seconds * fps)) / fps, rig)


def corridor_site(boards, pitch, seed, there_and_back):
    """Fourteen boards in a row under a camera that looks down and sees two or three at a time."""
    random, down = np.random.default_rng(seed), np.diag([1.0, -1, -1])
    turns = poses.rotation_from_vector(np.outer(random.uniform(0, 2 * np.pi, 14), [0, 0, 1])) @ down
    placements = [
        Placement(boards[i], poses.compose(turns[i], [i * pitch, 0.3 * (-1) ** i, 0])) for i in range(14)
    ]

    def motion(seconds):
        along = 13 * pitch * np.sin(seconds * np.pi / (12 if there_and_back else 24)) ** 2
        sway = np.sin(np.outer(seconds, [1, 1.3, 0.7])) * [0.1, 0.15, 0.3]
        position = np.column_stack([along, 0.05 * np.sin(2 * seconds), 1.1 + 0.05 * np.sin(3 * seconds)])
        return poses.compose(poses.rotation_from_vector(sway) @ down, position)

    return Site(boards, Scene(placements), motion, np.arange(120) / 10)


def pose_errors(truth, estimate):
    probes = np.vstack([np.eye(3), -np.eye(3)]) * 1e-3  # fix the rotation about a straight path
    fit = poses.rigid_fit(*(poses.transform(p, probes).reshape(-1, 3) for p in (truth, estimate)))
    errors = poses.invert(truth) @ fit @ estimate
    return np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(poses.angle(errors))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def check(name, value, at_most):
    """Also prints the figure, which `pytest -rP` shows."""
    print(f"{name}: {value:.4g} (at most {at_most})")
    assert value <= at_most


def rows_of(detections, keep):
    columns = detections.stamps, detections.cameras, detections.markers, detections.corners
    return Detections(*(column[keep] for column in columns), detections.camera_names)


def read_poses(path):
    """The first column, and the poses, of a TUM file."""
    table = np.loadtxt(path, ndmin=2)
    return table[:, 0], poses.compose(poses.rotation_from_quaternion(table[:, 4:8]), table[:, 1:4])
