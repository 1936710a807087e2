"""Small .insv files. The trailer is packed here by hand, apart from the simulator's writer."""

import struct

import numpy as np

from p365_capture.insv.trailer import encode
from support.files.recording_files import picture, write_video

MAGIC = b"8db42d694ccc418790edff439fe026bf"
FRONT, BACK = ([picture(first + k, (64, 64)) for k in range(6)] for first in (0, 10))
FIRST = 7_000_000  # microseconds

# xi fx fy cx cy, yaw pitch roll, x y z, k1 k2 k3 p1 p2, canvas, kind
LENS_0 = [
    1.95,
    4620,
    4610,
    4012,
    2990,
    0.3,
    -0.2,
    90.4,
    0,
    0,
    0,
    0.38,
    1.4,
    -4.2,
    -0.001,
    0.002,
    16000,
    6000,
    71,
]
LENS_1 = [
    1.95,
    4600,
    4590,
    11980,
    3006,
    -0.5,
    0.1,
    89.7,
    0.001,
    0,
    -0.032,
    0.39,
    1.3,
    -4,
    0,
    0,
    16000,
    6000,
    71,
]


def lens_text(*lenses):
    return "_".join(map(str, [len(lenses), *(number for lens in lenses for number in lens), 197632]))


def imu_record(raw, count=300, start=0):
    """From 20 ms before `start`, which is microseconds from the first frame, at 1 kHz."""
    random, data = np.random.default_rng(1), b""
    for k in range(count):
        time = FIRST + start + 1000 * (k - 20)
        if raw:
            data += struct.pack("<Q6H", time, *random.integers(0, 2**16, 6))
        else:
            data += struct.pack("<Q6d", time // 1000, *random.normal(size=6))
    return data


def exposure_record(times, lengths, raw=True):
    """`times` are microseconds from the first frame."""
    pairs = zip(times, np.broadcast_to(lengths, len(times)), strict=True)
    return b"".join(
        struct.pack("<Qd", (FIRST + time) // (1 if raw else 1000), length) for time, length in pairs
    )


def time_map(frames, period_ms=40.0):
    """Record 128 of a clip that was trimmed to these frames of the original."""
    pairs = period_ms * np.column_stack([np.arange(len(frames)), frames])
    trim = struct.pack("<3d", pairs[-1, 0], pairs[0, 1], pairs[-1, 1])
    return struct.pack("<4I16x", 32, 1, pairs.nbytes, len(pairs)) + trim + pairs.astype("<f8").tobytes()


def trailer(fields=None, records=None, raw=True, indexed=False):
    metadata = {
        2: "Insta360 X4",
        19: {1: 64, 2: 64},
        24: FIRST if raw else FIRST // 1000,
        25: 16.0,
        27: {1: 8000, 2: 6000, 3: 5632, 4: 5632},
        54: lens_text(LENS_0, LENS_1),
        62: int(raw),
    } | (fields or {})
    body, index = b"", bytes(10)
    for kind, data in (
        {3: imu_record(raw), 2: b"thumbnail"} | (records or {}) | {1: encode(metadata)}
    ).items():
        index += struct.pack("<BBII", kind, kind == 1, len(data), len(body))
        body += data + struct.pack("<BBI", kind == 1, kind, len(data)) + bytes(37 * indexed)
    if indexed:
        body += index + struct.pack("<BBI", 0, 0, len(index))
    return body + bytes(32) + struct.pack("<II", len(body) + 72, 3) + MAGIC


def write_insv(path, *tracks, times=None, **options):
    write_video(path, *(tracks or (FRONT, BACK)), times=times)
    with path.open("ab") as file:
        file.write(trailer(**options))
    return path
