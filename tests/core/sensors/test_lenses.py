import cv2
import numpy as np
import pytest

from p365_core.formats.calibration import load_rig
from p365_core.sensors.lens import MODELS, Lens

SIZE = (1400, 1300)
F = (400.0, 405.0, 690.0, 660.0)
K = np.array([[F[0], 0, F[2]], [0, F[1], F[3]], [0, 0, 1]])
RADTAN = (-0.1, 0.03, 0.001, -0.002, 0.004)
SERIES = (0.02, -0.004, 0.0003, -0.00002)

# Each model, and the angle from its axis in degrees up to which it must hold.
CASES = {
    "pinhole": (F + RADTAN, 55),
    "rational": ((*F, *RADTAN, 0.2, 0.01, 0.002), 60),
    "kannala_brandt": (F + SERIES, 115),
    "fisheye62": ((*F, *SERIES, 2e-6, -1e-7, 0.001, -0.002), 115),
    "eucm": ((*F, 0.62, 1.05), 115),
    "double_sphere": ((*F, -0.18, 0.59), 115),
    "unified": ((*F, 1.6, *RADTAN[:4]), 115),
    "ocam": ((690, 660, 1.002, 0.003, -0.004, -400, 0, 8e-4, -3e-7, 6e-10), 115),
    "equirect": ((), 179),
}
every_model = pytest.mark.parametrize("model", MODELS)


def lens_of(model):
    return Lens(model, CASES[model][0], SIZE)


def ray(degrees, turn=0.0):
    angle = np.radians(degrees)
    return np.stack([np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn), np.cos(angle)], -1)


def points_of(model, widest=180):
    """From the axis itself outwards, at various depths."""
    rng = np.random.default_rng(1)
    rays = ray(np.linspace(0, min(CASES[model][1], widest), 200), rng.uniform(0, 2 * np.pi, 200))
    return rays * rng.uniform(0.5, 5, (200, 1))


def unit(points):
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


@every_model
def test_round_trip(model):
    lens, points = lens_of(model), points_of(model)
    assert_close(lens.unproject(lens.project(points)), unit(points), 1e-9)


@every_model
def test_point_jacobian(model):
    lens, points = lens_of(model), points_of(model)
    columns = [
        (lens.project(points + step) - lens.project(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)
    ]
    assert_close(lens.point_jacobian(points), np.stack(columns, -1), 1e-4)


@every_model
def test_parameter_jacobian(model):
    lens, points = lens_of(model), points_of(model)
    jacobian = lens.parameter_jacobian(points)
    assert jacobian.shape == (200, 2, len(lens.parameters))
    for index in range(len(lens.parameters)):
        largest = np.abs(jacobian[..., index]).max()
        step = np.eye(len(lens.parameters))[index] * 1e-3 / largest
        above, below = (Lens(model, lens.parameters + s, SIZE).project(points) for s in (step, -step))
        assert_close(jacobian[..., index] / largest, (above - below) / 2e-3, 1e-4)


@pytest.mark.parametrize("model", ["pinhole", "rational"])
def test_pinhole_is_opencvs(model):
    lens, points = lens_of(model), points_of(model)
    pixels, _ = cv2.projectPoints(points, np.zeros(3), np.zeros(3), K, np.array(lens.parameters[4:]))
    assert_close(lens.project(points), pixels.reshape(-1, 2), 1e-8)


def test_kannala_brandt_is_opencvs_fisheye():
    points = points_of("kannala_brandt", 89)
    pixels, _ = cv2.fisheye.projectPoints(points[None], np.zeros(3), np.zeros(3), K, np.array(SERIES))
    assert_close(lens_of("kannala_brandt").project(points), pixels.reshape(-1, 2), 1e-8)


def test_unified_is_opencvs_omnidir():
    points = points_of("unified")
    pixels, _ = cv2.omnidir.projectPoints(
        points[None], np.zeros(3), np.zeros(3), K, 1.6, np.array(RADTAN[:4])
    )
    assert_close(lens_of("unified").project(points), pixels.reshape(-1, 2), 1e-8)


def eucm(x, y, z, alpha, beta):
    """Khomutenko et al. 2016."""
    return np.array([x, y]) / (alpha * np.sqrt(beta * (x**2 + y**2) + z**2) + (1 - alpha) * z)


def double_sphere(x, y, z, xi, alpha):
    """Usenko et al. 2018."""
    d1 = np.sqrt(x**2 + y**2 + z**2)
    d2 = np.sqrt(x**2 + y**2 + (xi * d1 + z) ** 2)
    return np.array([x, y]) / (alpha * d2 + (1 - alpha) * (xi * d1 + z))


def fisheye62(x, y, z, *terms):
    """Project Aria's model: the tangential terms act on the radially distorted point."""
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    radius = theta + sum(k * theta ** (2 * n + 3) for n, k in enumerate(terms[:6]))
    point, p = radius * np.array([np.cos(phi), np.sin(phi)]), np.array(terms[6:])
    return point + 2 * (p @ point) * point + radius**2 * p[:, None]


@pytest.mark.parametrize("formula", [eucm, double_sphere, fisheye62])
def test_closed_forms(formula):
    lens, points = lens_of(formula.__name__), points_of(formula.__name__)
    assert_close(lens.project(points), formula(*points.T, *lens.parameters[4:]).T * F[:2] + F[2:], 1e-8)


def test_ocam_is_scaramuzzas_cam2world():
    """OCamCalib's x runs down the rows, its y along the columns, and its z backwards."""
    cx, cy, c, d, e, *polynomial = CASES["ocam"][0]
    pixels = np.random.default_rng(2).uniform(150, 1200, (200, 2))
    x, y = np.linalg.solve([[c, d], [e, 1]], (pixels[:, ::-1] - (cy, cx)).T)
    z = np.polyval(polynomial[::-1], np.hypot(x, y))
    assert_close(lens_of("ocam").unproject(pixels), unit(np.column_stack([y, x, -z])), 1e-9)


def test_equirect_convention():
    lens = Lens("equirect", size=(400, 200))
    expected = [[199.5, 99.5], [299.5, 99.5], [199.5, 149.5], [49.5, 99.5]]
    assert_close(lens.project([[0, 0, 1], [1, 0, 0], [0, 1, 1], [-1, 0, -1]]), expected, 1e-9)


@every_model
@pytest.mark.parametrize("size", [(700, 650), (2100, 1000)])
def test_resized_keeps_the_images_edges(model, size):
    lens, points = lens_of(model), points_of(model)
    expected = (lens.project(points) + 0.5) * size / SIZE - 0.5
    assert_close(lens.resized(size).project(points), expected, 1e-7)


def test_a_lens_of_unknown_size_only_takes_the_size():
    assert Lens("pinhole", F).resized((10, 20)) == Lens("pinhole", F, (10, 20))


@pytest.mark.parametrize("model", [model for model in MODELS if model != "equirect"])
def test_no_pixel_behind_the_lens(model):
    lens, points = lens_of(model), [[0, 0, -1], [0, 0, 0], [np.nan, 0, 1]]
    for function in (lens.project, lens.point_jacobian, lens.parameter_jacobian):
        assert np.isnan(function(points)).all()


@pytest.mark.parametrize(
    ("lens", "fold"),
    [
        (Lens("pinhole", (*F, -1 / 3)), 45),
        (Lens("kannala_brandt", (*F, -1 / 12)), np.degrees(2)),
        (Lens("unified", (*F, 2)), 120),
        (Lens("eucm", (*F, 2 / 3, 1)), 120),
        (Lens("double_sphere", (*F, 0, 2 / 3)), 120),
    ],
)
def test_nan_beyond_the_angle_where_the_image_folds_back(lens, fold):
    edge = lens.project(ray(fold - 0.5))
    assert_close(lens.unproject(edge), ray(fold - 0.5), 1e-6)
    assert np.isnan(lens.project(ray(np.arange(fold + 0.1, 180)))).all()
    assert np.isnan(lens.unproject(edge + np.array([5, 0]))).all()


@pytest.mark.parametrize(
    "lens",
    [
        Lens("unified", (*F, 0.8)),
        Lens("unified", (*F, 0.8, -0.2, 0.05)),
        Lens("eucm", (*F, 0.4, 1.1)),
        Lens("double_sphere", (*F, 0.3, 0.3)),
        Lens("rational", (*F, 0, 0, 0, 0, 0, -0.5)),
        Lens("pinhole", (*F, -0.3, 0, 0.01, 0.01)),
        *map(lens_of, CASES),
    ],
)
def test_every_pixel_that_is_given_leads_back_to_its_ray(lens):
    rays = unit(np.random.default_rng(3).normal(size=(20_000, 3)))
    pixels = lens.project(rays)
    near = np.abs(pixels - F[2:]).max(1) < 1500
    assert near.sum() > 1000
    assert_close(lens.unproject(pixels[near]), rays[near], 1e-6)


@pytest.mark.parametrize(
    ("model", "parameters"),
    [("nope", ()), ("pinhole", ()), ("pinhole", F * 3), ("pinhole", (*F, np.nan)), ("eucm", (*F, 1.2, 1))],
)
def test_parameters_that_describe_no_lens(model, parameters):
    with pytest.raises(ValueError, match=r"model|focal|parameter|alpha"):
        Lens(model, parameters)


@pytest.mark.parametrize("name", ["euroc", "tumvi_512"])
def test_basalts_two_models_of_one_camera_agree(data, name):
    rigs = (load_rig(data / f"calibrations/basalt/{name}_{model}_calib.json") for model in ("ds", "eucm"))
    for ds, other in zip(*(rig.cameras for rig in rigs), strict=True):
        pixels = np.random.default_rng(4).uniform(0.1, 0.9, (500, 2)) * ds.lens.size
        assert_close(other.lens.project(ds.lens.unproject(pixels)), pixels, 0.15)
