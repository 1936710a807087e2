"""What `make fuzz` runs. A target has samples by file name, each with the function that reads it."""

import struct
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from p365_capture.insv.calibration import factory_lenses, lens_accessory, lens_count
from p365_capture.insv.telemetry import clock_origin, frame_clock, read_insv_imu
from p365_capture.insv.trailer import Record, Trailer, find_trailer, pack_trailer
from p365_core.formats.bags.reader import Bag
from p365_core.formats.trajectories import read_trajectory
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import centred_lens
from p365_core.sensors.rig import Rig
from support.files import insv_files
from support.files.input_samples import optional
from support.files.parser_samples import CALIBRATION_SAMPLES, PLY_SAMPLES, TABLE_SAMPLES
from support.files.recording_files import BagFile

EXPOSURES = insv_files.exposure_record(40_000 * np.arange(-1, 5), 0.004)
IMU = insv_files.imu_record(raw=True, count=4)


def read_insv(path):
    """Everything that opening a recording takes from its trailer."""
    if not (trailer := find_trailer(path)):
        return
    lens_count(trailer)
    lens_accessory(trailer)
    try:
        factory_lenses(trailer, (64, 64))
    except ValueError as error:  # the recording turns it into an InputError, so it must be a sentence of ours
        if type(error) is not ValueError:
            raise
    clock_origin(trailer)
    for lens in range(2):
        if clock := frame_clock(trailer, lens, 4e7, 4):
            clock(0)
    read_insv_imu(path)


def read_protobuf(path):
    """The file is the metadata of an intact trailer, so that no mutation stops at the container."""
    records = {Record.IMU: IMU, Record.EXPOSURE: EXPOSURES, Record.METADATA: path.read_bytes()}
    path.with_suffix(".insv").write_bytes(pack_trailer(records))
    read_insv(path.with_suffix(".insv"))


def insv_sample(raw=True, indexed=False, trimmed=False):
    records = {3: insv_files.imu_record(raw, count=4), 4: EXPOSURES if raw else b""}
    records |= {128: insv_files.time_map([1, 2, 3])} if trimmed else {}
    return read_insv, insv_files.trailer({54: ""}, records, raw, indexed)


def protobuf_sample(field, lenses):
    def write(path):
        path.write_bytes(insv_files.trailer({54: "", 28: 1.5, 29: 1, 65: {1: 8}, 68: 6} | {field: lenses}))
        path.write_bytes(Trailer(path).record(Record.METADATA))

    return read_protobuf, write


def read_bag(path):
    for message in Bag(path).messages():
        message.decode()
    read_trajectory(path)


def bag_sample(storage, compression="NONE"):
    """A bag without its end, as a kill leaves it."""

    def write(path):
        with tempfile.TemporaryDirectory() as folder:
            bag = BagFile(Path(folder) / ("take.bag" if storage == "ROS1" else "take"))
            for step in range(1, 5):
                bag.tf("/tf", "map", "body", np.eye(4) + step * np.eye(4, k=3), step * 10**8)
            bag.image("/image", 1, np.ones((70, 70) if storage == "SQLITE3" else (2, 2), np.uint8))
            made = bag.write(storage, compression)
            data = (made if made.is_file() else next(made.glob("take*"))).read_bytes()
        path.write_bytes(data[: -4096 if storage == "SQLITE3" else -40])

    return read_bag, write


def read_journal(path):
    journal = optional("p365_gt.frontend.journal")
    journal.journal_end(path, journal.journal_rigs(path)[0])
    journal.read_journal(path)


def read_resealed_journal(path):
    """With every checksum made right, so that mutations reach the records' contents."""
    data = bytearray(path.read_bytes())
    start = data.find(b"\n") + 1
    with suppress(struct.error):
        while True:
            (length,) = struct.unpack_from("<I", data, start)
            struct.pack_into("<I", data, start + 4, zlib.crc32(data[start + 8 : start + 8 + length]))
            start += 8 + length
    path.write_bytes(data)
    read_journal(path)


def write_journal(path):
    module = optional("p365_gt.frontend.journal")
    points = [[0, 0, 20, 10], [0.1, 0, 30, 10], [0.1, 0.1, 30, 20], [0, 0.1, 20, 20]]
    sightings = module.Sightings.unfitted(np.array(points), np.array([4]), np.ones(1), np.zeros((1, 3), int))
    sightings.camera_from_board[..., 2, 3] = 0.5
    journal = module.Journal(path, Rig.single(centred_lens("pinhole", 50, (64, 48))))
    for stamp in (1, 2):
        journal.add(stamp, sightings, module.DetectionStats())
    journal.close()


TARGETS = {
    "insv": {
        "chained.insv": insv_sample(),
        "indexed.insv": insv_sample(indexed=True, trimmed=True),
        "plain.insv": insv_sample(raw=False),
    },
    "protobuf": {
        "v1.pb": protobuf_sample(5, "1_2900_4000_3000_0_0_90_8000_6000_71"),
        "v2.pb": protobuf_sample(53, "1_2900_4000_3000_0_0_90_0_0_0_1_0_0_0_8000_6000_71_0"),
        "v3.pb": protobuf_sample(54, insv_files.lens_text(insv_files.LENS_0, insv_files.LENS_1)),
    },
    "tables": TABLE_SAMPLES,
    "calibrations": CALIBRATION_SAMPLES,
    "ply": PLY_SAMPLES,
    "bags": {
        "plain.mcap": bag_sample("MCAP"),
        "packed.mcap": bag_sample("MCAP", "STORAGE"),
        "plain.bag": bag_sample("ROS1"),
        "packed.bag": bag_sample("ROS1", "LZ4"),
        "plain.db3": bag_sample("SQLITE3"),
    },
    "journal": {
        "sightings.bin": (read_journal, write_journal),
        "resealed.bin": (read_resealed_journal, write_journal),
    },
}


def run(target, data, folder):
    """Read one input, whose first byte picks the sample that it stands for. Only an InputError is caught."""
    name = list(TARGETS[target])[data[0] % len(TARGETS[target])]
    path = folder / name
    path.write_bytes(data[1:])
    try:
        with suppress(InputError):
            TARGETS[target][name][0](path)
    finally:
        path.unlink()
