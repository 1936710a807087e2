"""The printed target: the marker's centre must be the centroid of the rings."""

from itertools import permutations

import numpy as np
import pypdfium2
import pytest

from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.targets.aruco import MarkerDetector
from p365_gt.commands.boards import boards as command
from p365_gt.site.boards_pdf import DOTS, PAPERS, TARGET

PIXELS_PER_MM = 8


@pytest.mark.parametrize("paper", [*list(PAPERS)[:2], "fit"])
def test_the_rings_surround_the_marker(tmp_path, paper):
    command(tmp_path / "target.pdf", paper=paper, verification=True)
    (page,) = pypdfium2.PdfDocument(tmp_path / "target.pdf")
    image = page.render(scale=PIXELS_PER_MM * 25.4 / 72, grayscale=True).to_numpy().squeeze().copy()
    ids, (corners,) = MarkerDetector(TARGET[0].layout.dictionary).detect(image)
    assert list(ids) == [249] and np.ptp(corners, axis=0) / PIXELS_PER_MM == pytest.approx(
        [100, 100], abs=0.3
    )
    rings, reach = [], 9 * PIXELS_PER_MM
    for u, v in np.rint(corners.mean(0) + np.multiply(DOTS, [PIXELS_PER_MM, -PIXELS_PER_MM])).astype(int):
        rows, columns = np.nonzero(image[v - reach : v + reach, u - reach : u + reach] < 230)
        rings.append([columns.mean() + u - reach, rows.mean() + v - reach])
    assert np.mean(rings, axis=0) == pytest.approx(corners.mean(0), abs=0.1 * PIXELS_PER_MM)
    assert [path.name for path in tmp_path.iterdir()] == ["target.pdf"]


def test_no_other_labelling_of_the_dots_fits():
    dots = np.pad(np.array(DOTS, float), ((0, 0), (0, 1)))
    others = [dots[list(order)] for order in permutations(range(6))][1:]
    misfits = [
        np.linalg.norm(poses.transform(poses.rigid_fit(dots, each), each) - dots, axis=1).max()
        for each in others
    ]
    assert min(misfits) > 15 and not dots.sum(0).any()


def test_it_takes_no_boards(tmp_path):
    with pytest.raises(InputError, match="one fixed page"):
        command(tmp_path / "target.pdf", only="3", verification=True)
