import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p365_capture.insv.calibration import factory_lenses
from p365_capture.insv.telemetry import read_insv_imu
from p365_capture.insv.trailer import Fields, Trailer, encode
from p365_capture.simulation.dataset import SimulationOptions, simulate
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import GRAVITY
from support.files.insv_files import (
    LENS_0,
    LENS_1,
    MAGIC,
    exposure_record,
    imu_record,
    lens_text,
    trailer,
    write_insv,
)

seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(data):
        path.write_bytes(b"video" * 20 + data)
        return path

    path = tmp_path_factory.mktemp("insv") / "a.insv"
    return save


def parsed(path):
    """telemetry-parser's groups of tags."""
    return pytest.importorskip("telemetry_parser").Parser(str(path)).telemetry()[0]


def rows(group):
    return np.array([[row[key] for key in "txyz"] for row in group["Data"]])


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("raw", [False, True])
def test_the_imu_is_what_telemetry_parser_reads(tmp_path, raw, indexed):
    fields = {28: 1.6, 29: 1, 65: {1: 32, 2: 1000}, 54: ""}  # with a lens model, it would turn the axes
    path = write_insv(tmp_path / "a.insv", fields=fields, raw=raw, indexed=indexed)
    ours, theirs = read_insv_imu(path), parsed(path)
    gyro, force = rows(theirs["Gyroscope"]), rows(theirs["Accelerometer"])
    rates = gyro[:, 1:] / theirs["Gyroscope"].get("Scale", 1)
    assert np.allclose(ours.stamps / 1e9, gyro[:, 0], rtol=0, atol=1e-9) and ours.stamps[0] == -21_600_000
    assert np.allclose(ours.gyro, np.radians(rates) if theirs["Gyroscope"]["Unit"] == "deg/s" else rates)
    assert np.allclose(ours.force, force[:, 1:] / theirs["Accelerometer"].get("Scale", 1) * GRAVITY)


def test_telemetry_parser_reads_the_simulators_file(tmp_path):
    path = simulate(tmp_path, SimulationOptions("insta360", (64, 64), duration=0.05, readout=0.012, count=1))
    theirs, ours = parsed(path), factory_lenses(Trailer(path), (64, 64))[0]
    fx, fy, cx, cy, xi, k1, k2, p1, p2, k3 = ours.lens.parameters
    lens = theirs["Lens"]["Data"]
    # It halves cx for a two-lens canvas, except for the models that its newer source names.
    assert np.allclose(lens["fisheye_params"]["camera_matrix"][:2], [[fx, 0, cx / 2], [0, fy, cy]])
    assert np.allclose(lens["fisheye_params"]["distortion_coeffs"], [k1, k2, k3, p1, p2, xi])
    assert lens["frame_readout_time"] == 12 and ours.readout == 0.012
    assert np.allclose(
        [(e["t"], e["v"]) for e in theirs["Exposure"]["Data"]], [(k / 60, 0.002) for k in range(3)], atol=1e-6
    )
    assert np.allclose(rows(theirs["Gyroscope"])[:, 0] + 0.001, read_insv_imu(path).stamps / 1e9)


def test_raw_samples_have_the_default_ranges_and_start_at_mid_exposure(saved):
    samples = [
        struct.pack("<Q6H", 7_000_000 + k, 2**15 + 2048, 2**15, 0, 2**15, 3 * 2**14, 0) for k in (0, 1000)
    ]
    imu = read_insv_imu(saved(trailer(records={3: b"".join(samples), 4: exposure_record([0], 0.004)})))
    assert imu.stamps.tolist() == [2_000_000, 3_000_000]
    assert np.allclose(imu.force / GRAVITY, [1, 0, -16]) and np.allclose(
        np.degrees(imu.gyro), [0, 1000, -2000]
    )


def test_bad_samples_are_counted_and_unused_room_is_not(saved, caplog):
    good = imu_record(raw=False)
    bad = good[:56] + struct.pack("<Q6d", 9000, *[np.nan] * 6) + struct.pack("<Q6d", 2**62, *[0] * 6)
    assert len(read_insv_imu(saved(trailer(records={3: good + bad + bytes(560)}, raw=False)))) == 300
    assert "3 of 303 IMU samples" in caplog.text


def test_a_sample_that_is_cut_short_costs_only_itself(saved, caplog):
    assert len(read_insv_imu(saved(trailer(records={3: imu_record(raw=True) + b"\n"})))) == 300
    assert "1 of 301 IMU samples" in caplog.text


def footed(body, length=None):
    return body + bytes(32) + struct.pack("<II", len(body) + 72 if length is None else length, 3) + MAGIC


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "holds no IMU data"),
        (trailer(records={3: b""}), "holds no IMU data.*Some firmware"),
        (trailer(records={3: b"odd" * 9}), "no series of 20-byte samples"),
        (trailer(fields={28: np.nan, 29: 1}), "lag by nan"),
        (trailer(fields={6: "x" * 2**20}), "the limit is 1,048,576"),
        (footed(b"", 2**32 - 1), "claims 4,294,967,295 bytes of a file"),
        (footed(b"", 3), "claims 3 bytes"),
        (footed(b"abc" + struct.pack("<BBI", 0, 3, 2**32 - 1)), "more than there is"),
        (footed(struct.pack("<BBI", 0, 9, 0) * 5000), "more than 4096 records"),
        (footed(bytes(50_000) + struct.pack("<BBI", 0, 0, 50_000)), "its index has a length"),
        (footed(struct.pack("<BBIIBBI", 3, 0, 2**31, 2**31, 0, 0, 10)), "not where its index says"),
        (footed(b"\x0a\x7f" + struct.pack("<BBI", 1, 1, 2)), "field 1 of its metadata"),
        (footed(b"abc" + struct.pack("<BBI", 0, 3, 3)), "no metadata"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_trailer_is_refused(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        read_insv_imu(saved(data))


@seeded
@given(
    st.booleans(), st.booleans(), st.lists(st.tuples(st.integers(33, 900), st.binary(max_size=4)), max_size=4)
)
def test_any_damage_gives_sound_samples_or_an_input_error(saved, raw, indexed, changes):
    records = {3: imu_record(raw, 5), 4: exposure_record([0, 40_000], 0.002, raw)}
    data = bytearray(trailer(records=records, raw=raw, indexed=indexed))
    for back, value in changes:
        data[-back : len(value) - back or None] = value
    with suppress(InputError):
        imu = read_insv_imu(saved(data))
        assert (np.diff(imu.stamps) > 0).all() and np.isfinite([imu.gyro, imu.force]).all()


@seeded
@given(
    st.dictionaries(st.integers(0, 37), st.floats() | st.text(max_size=3), max_size=3), st.integers(-9, 2**40)
)
def test_any_lens_text_gives_lenses_or_a_reason(saved, changes, window):
    numbers = [changes.get(place, number) for place, number in enumerate(LENS_0 + LENS_1)]
    path = saved(trailer({54: lens_text(numbers[:19], numbers[19:]), 27: {3: window, 4: window}}, {3: b""}))
    try:
        lenses = factory_lenses(Trailer(path), (64, 64))
    except ValueError as error:
        assert type(error) is ValueError and str(error).startswith(("it", "the"))
    else:
        assert len(lenses) == 2 and all(
            np.isfinite(lens.camera("a").rig_from_camera).all() for lens in lenses
        )


@seeded
@given(st.integers(1, 2**20), st.integers(-(2**63), 2**63 - 1), st.floats(allow_nan=False), st.text())
def test_fields_survive_a_round_trip(number, integer, double, text):
    fields = Fields(encode({number: integer, number + 1: double, number + 2: {1: text}}))
    assert (fields.integer(number), fields.double(number + 1)) == (integer, double)
    assert fields.message(number + 2).text(1) == text and fields.text(number) == ""
