"""A simulated headset with four fisheye cameras, a board waved before it, and a mocap that tracks both."""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from p365_calib.mocap.session import MocapMotion, MocapSession
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.render import Renderer
from p365_capture.simulation.scene import Placement, Scene
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import write_rig
from p365_core.formats.detections import write_detections
from p365_core.formats.trajectories.track import assemble_track
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import UNPLACED, Camera, Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt.frontend.reading import sequence_from_detections
from p365_gt.site.boards_pdf import TARGET
from support.files.mocap_files import write_motive

BOARD = BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", 0.059, cols=6, rows=4, gap=0.0295))])
MOCAP_RATE, MOCAP_NOISE = 120, np.repeat([np.radians(0.01), 0.00005], 3)  # on each axis
CORNER_NOISE = 0.1
MARKERS = np.array([[80, 10, 20], [-75, 15, 25], [30, -45, 0], [-40, -30, -35], [5, 50, -10]]) / 1000


def turn(x=0.0, y=0.0, z=0.0, position=(0, 0, 0)):
    about = [
        poses.rotation_from_vector(np.multiply.outer(np.radians(a), axis))
        for a, axis in zip((x, y, z), np.eye(3), strict=True)
    ]
    return poses.compose(about[1] @ about[0] @ about[2], position)


LENS = Lens(
    "fisheye62", (500, 500, 641, 509, 0.02, -0.015, 0.004, -0.001, 2e-4, -2e-5, 4e-4, -3e-4), (1280, 1024)
)
HEAD_FROM_CAMERAS = {
    "right_front": turn(-10, 15, 2, (0.032, 0.02, 0.06)),
    "left_front": turn(-10, -15, -3, (-0.032, 0.02, 0.06)),
    "left_side": turn(-15, -70, 20, (-0.075, 0.035, 0.03)),
    "right_side": turn(-15, 70, -20, (0.075, 0.035, 0.03)),
}
RIG = Rig(tuple(Camera(name, LENS, pose) for name, pose in HEAD_FROM_CAMERAS.items()))


def random_transform(seed):
    """Uniform rotations; every fourth is an exact half turn, about a board's axis or a random one."""
    random = np.random.default_rng([seed, 1])
    quaternion = random.normal(size=4)
    if seed % 4 == 0:
        quaternion = np.eye(4)[seed // 4 % 3] if seed % 16 < 12 else quaternion * [1, 1, 1, 0]
    return poses.compose(poses.rotation_from_quaternion(quaternion), random.uniform(-0.3, 0.3, 3))


def bumped(millimetres):
    """The headset's body as the mocap fits it, in the true one, once one marker has moved sideways."""
    moved = MARKERS.copy()
    moved[0, 1] += millimetres / 1000
    return poses.rigid_fit(moved, MARKERS)


@dataclass(frozen=True)
class Waving:
    """Mocap time is camera time plus `offset`. `moving` is both, board or rig; `tilt` scales the board's."""

    boards: BoardSet = BOARD
    body_from_board: np.ndarray = field(default_factory=lambda: random_transform(1))
    head_from_body: np.ndarray = field(default_factory=lambda: np.eye(4))
    seed: int = 0
    seconds: float = 16.0
    fps: float = 15.0
    offset: float = 0.0
    drift: float = 0.0
    moving: str = "both"
    tilt: float = 1.0
    rig: Rig = RIG

    @property
    def times(self):
        return np.arange(round(self.seconds * self.fps)) / self.fps

    def waves(self, times, count, stream):
        """Unrelated smooth signals within -1 and 1."""
        random = np.random.default_rng([self.seed, stream])
        rates, phases = random.uniform(0.5, 1.9, (2, count, 1)), random.uniform(0, 7, (2, count, 1))
        return (np.sin(rates * times + phases) * [[[0.7]], [[0.3]]]).sum(0)

    def head_from_board(self, times):
        up, far, x, y, z, sway = self.waves(times, 6, 2)
        bearing = turn(35 * up - 10, 85 * np.sin(0.55 * times) + 15 * sway)
        centre = turn(
            *(self.tilt * np.array([35 * x, 35 * y, 50 * z])), np.outer(0.6 + 0.15 * far, [0, 0, 1])
        )
        return bearing @ centre @ turn(position=-self.boards[0].layout.outline.mean(0))

    def world_from_head(self, times):
        if self.moving == "rig":
            return turn(80, 10, 30, (6, -4, 1)) @ poses.invert(self.head_from_board(times))
        wobble = self.waves(times, 6, 3).T * [0.15, 0.3, 0.1, 0.1, 0.03, 0.1] * (self.moving == "both")
        return turn(180, 40, 0, (0.5, 1.6, -1)) @ poses.exp(wobble)

    def board_from_rig(self, times):
        return poses.invert(self.head_from_board(np.asarray(times))) @ HEAD_FROM_CAMERAS[self.rig.names[0]]

    @property
    def scene(self):
        return Scene([Placement(self.boards[0], np.eye(4))])

    def detections(self):
        return simulate_detections(
            self.scene, self.rig, self.board_from_rig, self.times, CORNER_NOISE, self.seed
        )

    def bodies(self):
        """From mocap time 0 on."""
        times = (
            np.arange(round((self.seconds + self.offset + 1) * MOCAP_RATE)) / MOCAP_RATE - self.offset
        ) / (1 + self.drift)
        head = self.world_from_head(times)
        exact = {
            "board": head @ self.head_from_board(times) @ poses.invert(self.body_from_board),
            "rig": head @ self.head_from_body,
        }
        random = np.random.default_rng([self.seed, 4])
        noisy = {
            name: each @ poses.exp(random.normal(size=(len(times), 6)) * MOCAP_NOISE)
            for name, each in exact.items()
        }
        return {name: each for name, each in noisy.items() if self.moving in (name, "both")}

    def mount_from_cameras(self):
        mount = (
            self.world_from_head(np.zeros(1))[0]
            if self.moving == "board"
            else poses.invert(self.head_from_body)
        )
        return mount @ np.array([HEAD_FROM_CAMERAS[name] for name in self.rig.names])

    def take(self, rig=None):
        return sequence_from_detections(self.detections(), rig or self.rig, self.boards)

    def session(self, take=None, bodies=None):
        tracks = {
            name: assemble_track(
                Trajectory(np.rint(np.arange(len(each)) * 1e9 / MOCAP_RATE).astype(int), each), "memory", name
            )
            for name, each in (bodies or self.bodies()).items()
        }
        return MocapSession.of(
            take or self.take(), self.boards, MocapMotion(tracks.get("board"), tracks.get("rig")), "simulated"
        )

    def errors(self, mount_from_cameras):
        """The worst camera's, in millimetres and degrees."""
        errors = poses.invert(self.mount_from_cameras()) @ mount_from_cameras
        return 1000 * np.linalg.norm(errors[:, :3, 3], axis=1).max(), np.degrees(poses.angle(errors)).max()

    def write(self, folder, images=False):
        """The recording, beside take.csv, boards.yaml and a camera.yaml that does not know the extrinsics."""
        folder.mkdir(exist_ok=True)
        write_motive(folder / "take.csv", MOCAP_RATE, self.bodies())
        write_boards(folder / "boards.yaml", self.boards)
        write_rig(
            folder / "camera.yaml",
            Rig(tuple(replace(each, rig_from_camera=UNPLACED) for each in self.rig.cameras)),
        )
        if not images:
            write_detections(folder / "detections.csv", self.detections())
            return folder / "detections.csv"
        renderer = Renderer(self.scene, self.rig)
        for time in self.times:
            frame = renderer.render(self.board_from_rig, time)
            for index, name in enumerate(self.rig.names):
                (folder / "images" / name).mkdir(parents=True, exist_ok=True)
                cv2.imwrite(
                    str(folder / "images" / name / f"{frame.stamp + 17 * 10**17}.bmp"), frame.images[index]
                )
        return folder / "images"


def lollypop(**more):
    """The verification target, whose body has its origin at the marker's centre."""
    centred = turn(20, 130, -70) @ turn(position=-TARGET[0].layout.outline.mean(0))
    return Waving(**{"boards": TARGET, "body_from_board": centred, "seed": 7} | more)
