import pytest

from p365_core import Lens, Rig
from p365_core.geometry.trajectory import Trajectory, write_tum
from support.scenes.sites import floor_site


def write_walk(folder):
    lens = Lens("pinhole", (420, 421, 322.2, 237.1, -0.08, 0.02), (640, 480))
    site = floor_site(count=6, seconds=3.2, fps=15, rig=Rig.single(lens))
    site.film(folder / "walk.mp4")
    site.describe(folder)
    write_tum(
        folder / "truth.txt", Trajectory((site.times * 1e9).round().astype(int), site.motion(site.times))
    )


@pytest.fixture(scope="session")
def walk_files(shared_folder):
    """A folder with walk.mp4 (48 frames), boards.yaml, rig.yaml and truth.txt."""
    return shared_folder("dataset-walk", write_walk)
