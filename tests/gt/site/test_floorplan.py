import json

import cv2
import numpy as np
import pytest

from p365_core.formats.point_clouds import read_cloud, write_ply
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_gt.site.floorplan import wall_points
from p365_gt.site.floorplan.plan import read_plan
from p365_gt.site.floorplan.registration import FloorplanOptions, fit_floorplan
from support.scenes.floor_clouds import KINDS, Walls, displaced, placed, with_heights

RESOLUTION = 0.02
ROOMS = [
    (3, 2, 19, 2),
    (19, 2, 19, 9),
    (19, 9, 13, 14),
    (13, 14, 3, 14),
    (3, 14, 3, 2),
    (9, 2, 9, 7),
    (3, 9, 7, 9),
]


def drawn(path, lines, thickness=0.3):
    image = np.full((800, 1200), 255, np.uint8)
    for x0, y0, x1, y1 in np.rint(np.array(lines) / RESOLUTION).astype(int).tolist():
        cv2.line(image, (x0, 799 - y0), (x1, 799 - y1), 0, round(thickness / RESOLUTION))
    cv2.imwrite(str(path), image)
    return Walls(255 - image, RESOLUTION)


@pytest.fixture
def site(tmp_path):
    class Site:
        plan, cloud, random = tmp_path / "plan.png", tmp_path / "cloud.ply", np.random.default_rng(1)
        walls = drawn(plan, ROOMS)
        truth = walls.cloud(random, "seen", 800)
        moved = displaced(random, truth, True)

        def fit(self, points, output=None, **options):
            write_ply(self.cloud, points if points.ndim == 2 else with_heights(self.random, points))
            return fit_floorplan(self.cloud, self.plan, RESOLUTION, FloorplanOptions(**options), output)

        def error(self, summary):
            return np.abs(placed(summary, self.moved) - self.truth).max()

    return Site()


@pytest.mark.parametrize("kind", KINDS)
def test_thick_walls_however_they_are_sampled(site, kind):
    truth = site.walls.cloud(site.random, kind, 1200)
    summary = site.fit(moved := displaced(site.random, truth, False))
    assert np.abs(placed(summary, moved) - truth).max() < 0.015
    assert summary["on_walls"] == pytest.approx(0.8, abs=0.05)
    assert (summary["undetermined"], summary["ambiguity"], summary["warnings"]) == ([], None, [])


@pytest.mark.parametrize(
    ("name", "kind", "radius"), [("1", "solid", np.inf), ("EG", "seen", 12), ("UG1", "outline", np.inf)]
)
def test_real_plans_within_3_cm(data, tmp_path, name, kind, radius):
    plan, random = data / f"hilti2026/floorplans/masks_no_windows/floor_{name}.png", np.random.default_rng(2)
    truth = Walls(255 - cv2.imread(str(plan), cv2.IMREAD_GRAYSCALE)).cloud(random, kind, radius=radius)
    moved = displaced(random, truth, about_origin=True)
    np.savetxt(tmp_path / "cloud.txt", with_heights(random, moved))
    summary = fit_floorplan(tmp_path / "cloud.txt", plan, 0.01, FloorplanOptions())
    assert np.abs(placed(summary, moved) - truth).max() < 0.03
    assert not summary["warnings"]


def test_the_origin_is_the_bottom_left_corner(tmp_path):
    image = np.full((100, 200), 255, np.uint8)
    image[70:90, 30:60] = 0  # x from 3 to 6 m, y from 1 to 3 m
    cv2.imwrite(str(tmp_path / "plan.png"), image)
    points = np.array([2.9 + 2j, 6.2 + 2j, 4.5 + 0.7j, 4.5 + 2.9j])
    distances, directions = read_plan(tmp_path / "plan.png", 0.1).distances(points, 1)
    assert distances == pytest.approx([0.1, 0.2, 0.3, -0.1], abs=1e-6)
    assert directions == pytest.approx([-1, 1, -1j, 1j], abs=1e-6)


@pytest.mark.parametrize("form", ["colour", "deep", "transparent", "zero and one"])
def test_other_forms_of_a_plan(site, form):
    grey = 255 - site.walls.mask
    forms = {
        "colour": np.dstack([grey] * 3),
        "deep": grey.astype(np.uint16) * 257,
        "transparent": np.dstack([0 * grey] * 3 + [255 - grey]),
        "zero and one": grey // 255,
    }
    cv2.imwrite(str(site.plan), forms[form])
    assert np.array_equal(read_plan(site.plan, RESOLUTION).walls, site.walls.mask)


@pytest.mark.parametrize(("degrees", "kind"), [(0, "seen"), (20, "solid")])
def test_a_corridor_leaves_its_direction_at_the_start(site, degrees, kind):
    along = np.exp(1j * np.radians(degrees))
    ends = [(12 + 8j + along * (side - 14), 12 + 8j + along * (side + 14)) for side in (-1j, 1j)]
    corridor = drawn(site.plan, [(a.real, a.imag, b.real, b.imag) for a, b in ends], 0.2)
    truth = corridor.cloud(site.random, kind, 3000)
    truth = truth[np.abs(truth - 12 - 8j) < 6]
    moved = truth + along * (0.7 + 0.5j)
    summary = site.fit(moved)
    (x, y, *_), what = summary["undetermined"][0]["step"], summary["undetermined"][0]["what"]
    assert abs((complex(x, y) / along).real) > 0.999 and what.startswith("the position along")
    assert summary["ambiguity"] is None
    assert summary["warning_codes"][0] == "plan_undetermined"
    assert (placed(summary, moved) - truth).mean() / along == pytest.approx(0.7, abs=0.02)


def test_a_row_of_equal_rooms_is_ambiguous(site):
    rooms = drawn(site.plan, [(0, 5, 24, 5), (0, 9, 24, 9), *[(x, 5, x, 9) for x in range(0, 25, 2)]], 0.2)
    truth = rooms.cloud(site.random, "outline", 1500)
    truth = truth[np.abs(truth.real - 12) < 4.5]
    summary = site.fit(truth + 0.4)
    assert summary["ambiguity"] > 1.9
    assert np.abs(placed(summary, truth + 0.4) - truth).max() < 0.03


def test_a_start_beyond_the_limits_is_searched_wider(site):
    site.moved = site.truth + 6 - 2j
    summary = site.fit(site.moved)
    assert site.error(summary) < 0.02
    assert summary["warning_codes"][0] == "plan_wider_search"


@pytest.mark.parametrize(
    ("cloud", "cause"), [("clutter", "do not fit"), ("mm", "in metres"), ("few", "at least")]
)
def test_what_cannot_be_placed(site, cloud, cause):
    clutter = site.random.uniform(2, 14, (200, 2)) @ (1, 1j)
    with pytest.raises(UnsolvableError, match=cause):
        site.fit({"clutter": clutter, "mm": site.truth * 1000, "few": site.truth[:5]}[cloud])


def test_floors_ceilings_and_tables_are_no_walls(site):
    level = np.column_stack([site.random.uniform(3, 14, (9000, 2)), site.random.normal(0, 0.01, 9000)])
    level[4000:8000, 2] += 2.7
    level[8000:] = level[8000:] * (0.1, 0.1, 1) + (11, 5, 0.75)
    points = np.vstack([with_heights(site.random, site.moved), level])
    chosen = wall_points.by_shape(points)
    assert chosen[: len(site.moved)].mean() > 0.9
    assert chosen[len(site.moved) :].mean() < 0.01
    assert site.error(site.fit(points)) < 0.02


@pytest.mark.parametrize("clutter_rises", [False, True])
def test_walls_at_one_height(site, clutter_rises):
    points = with_heights(site.random, site.moved)
    points[: len(points) * 4 // 5 if clutter_rises else None, 2] = 1.5
    assert site.error(site.fit(points)) < 0.02


def test_labels_choose_the_walls(site):
    """The other class is a larger copy of the walls in a wrong place."""
    points = with_heights(site.random, np.concatenate([site.moved, site.truth + 1, site.truth + 1]))
    header = f"ply\nformat ascii 1.0\nelement vertex {len(points)}\n"
    header += "".join(f"property float {name}\n" for name in ("x", "y", "z", "label")) + "end_header"
    labels = np.repeat([14, 3, 4], len(site.moved))
    np.savetxt(site.cloud, np.column_stack([points, labels]), header=header, comments="")
    assert (
        site.error(fit_floorplan(site.cloud, site.plan, RESOLUTION, FloorplanOptions(labels="label=0,14")))
        < 0.02
    )
    for labels, cause in (
        ("class=1", "Use one of label"),
        ("label", "several classes"),
        ("label=a", "is not"),
    ):
        with pytest.raises(InputError, match=cause):
            fit_floorplan(site.cloud, site.plan, RESOLUTION, FloorplanOptions(labels=labels))


def test_images_vote_for_walls(tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    model, images = tmp_path / "sparse" / "0", tmp_path / "images"
    model.mkdir(parents=True)
    images.mkdir()
    # The left half is wall. Point 1 is there in three images, point 2 in two and point 3 in one.
    columns = [(9.9, 9.9, 9.9), (9.9, 9.9, 10.1), (9.9, 10.1, 10.1)]
    lines = []
    for number, seen in enumerate(columns, 1):
        cv2.imwrite(str(images / f"{number}.png"), np.repeat([[255] * 10 + [0] * 10], 10, 0).astype(np.uint8))
        lines += [
            f"{number} 1 0 0 0 0 0 0 1 {number}.png",
            " ".join(f"{u} 5 {k}" for k, u in enumerate(seen, 1)),
        ]
    (model / "cameras.txt").write_text("1 PINHOLE 20 10 10 10 10 5\n")
    (model / "images.txt").write_text("\n".join(lines) + "\n")
    (model / "points3D.txt").write_text(
        "".join(f"{k + 1} {k} 0 1 0 0 0 0 1 {k} 2 {k} 3 {k}\n" for k in range(3))
    )
    found, folder = wall_points.read_model(tmp_path)
    assert isinstance(found, pycolmap.Reconstruction)
    assert wall_points.by_votes(found, folder, lambda rgb: rgb[..., 0] > 0).tolist() == [[0, 0, 1], [1, 0, 1]]


@pytest.mark.parametrize("tilt", [0, np.pi])
def test_an_anchor_places_a_folder_and_its_trajectory(site, tmp_path, p365, tilt):
    """The cloud has a frame of its own, and the anchor is off by 0.5 m and 2 deg."""
    along = np.linspace(0, 1, 21)[:, None]
    turns = poses.rotation_from_vector(along * (0.3, 0.2, 2) + (1.5, 0, 0))
    truth = Trajectory(np.arange(21) * 10**8, poses.compose(turns, (5, 4, 1.4) + along * (9, 6, 0)))
    turn = poses.rotation_from_vector([0, 0, 2.2]) @ poses.rotation_from_vector([tilt, 0, 0])
    cloud_from_plan, points = poses.compose(turn, (300, -40, 7)), with_heights(site.random, site.truth)
    own = cloud_from_plan @ truth.world_from_body
    own[:, :3, 3] *= 1.005
    (folder := tmp_path / "walk").mkdir()
    write_ply(folder / "points.ply", 1.005 * poses.transform(cloud_from_plan, points))
    write_tum(folder / "trajectory.txt", Trajectory(truth.stamps, own))
    rotation = poses.rotation_from_vector([0, 0, 0.035]) @ turns[5]
    pose = [0.5, *truth.positions[5] + (0.3, 0.4, 0), *poses.quaternion_from_rotation(rotation)]
    flags = "--resolution", RESOLUTION, "--anchor", ",".join(map(str, pose)), "-o", tmp_path / "out", "--json"
    summary = json.loads(p365("floorplan", folder, site.plan, *flags).stdout)
    assert summary == json.loads((tmp_path / "out" / "floorplan.json").read_text())
    assert summary["scale"] == pytest.approx(1 / 1.005, abs=1e-3)
    assert len(summary["warnings"]) == bool(tilt)
    moved = read_trajectory(tmp_path / "out" / "trajectory.txt").trajectory
    assert np.abs(moved.world_from_body - truth.world_from_body).max() < 0.015
    assert np.abs(read_cloud(tmp_path / "out" / "points.ply").points - points).max() < 0.02
    assert (cv2.imread(str(tmp_path / "out" / "overlay.png")) == (0, 150, 255)).all(2).sum() > 1000


def test_an_anchor_without_a_trajectory(site):
    site.moved = (site.truth - 10 - 5j) * np.exp(-1j * np.radians(121))
    assert site.error(site.fit(site.moved, anchor="10.5, 4.6, 119")) < 0.02


@pytest.mark.parametrize(
    ("anchor", "cause"),
    [
        ("1,2", "2 numbers"),
        ("nowhere.txt", "neither numbers nor a file"),
        ("0,1,2,3,0,0,0,2", "quaternion"),
        ("9,1,2,3,0,0,0,1", "no pose at 9"),
    ],
)
def test_a_wrong_anchor(site, tmp_path, anchor, cause):
    (tmp_path / "walk.txt").write_text("0 0 0 0 0 0 0 1\n1 1 0 0 0 0 0 1\n")
    with pytest.raises(InputError, match=cause):
        site.fit(site.moved, anchor=anchor, trajectory=str(tmp_path / "walk.txt"))


def test_a_wrong_plan(site):
    for image, cause in ((site.walls.mask, "inverted"), (site.walls.mask | 255, "no walls")):
        cv2.imwrite(str(site.plan), image)
        with pytest.raises(InputError, match=cause):
            site.fit(site.moved)
    site.plan.write_text("a plan")
    with pytest.raises(InputError, match="not an image"):
        site.fit(site.moved)
    with pytest.raises(InputError, match="--resolution"):
        fit_floorplan(site.cloud, site.plan, 100, FloorplanOptions())
