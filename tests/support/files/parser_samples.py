"""A small valid file of each kind that p365 parses, with its reader, for mutation and fuzzing."""

import io
import re
from functools import partial

import numpy as np

from p365_core.formats.boards import load_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.numpy_files import read_cached_npz
from p365_core.formats.point_clouds import read_cloud, write_ply
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.loading import read_pose_file
from p365_eval.inputs.depth import load_depth
from support.files import colmap_files, mocap_files
from support.files.input_samples import TABLES, optional

POSES = np.tile(np.eye(4) + np.eye(4, k=3), (4, 1, 1))
NAMES = [f"cam0/{number}.png" for number in range(4)]
POSE = "{position: [0, 0, -0.04], orientation: [0, 1, 0, 0]}"
LENS = "model: eucm, parameters: {fx: 465, fy: 465, cx: 735.5, cy: 719.5, alpha: 0.69, beta: 0.89}"
CHAIN = """cam0: &a
  camera_model: pinhole
  intrinsics: [460, 460, 320, 240]
  distortion_model: equidistant
  distortion_coeffs: [0.01, 0, 0, 0]
  resolution: [640, 480]
  timeshift_cam_imu: 0.01
  T_cam_imu: [[1, 0, 0, 0.1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
cam1: {<<: *a, T_cn_cnm1: [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]}
"""
MATRIX = "!!opencv-matrix {rows: 3, cols: 3, data: [9, 0, 5, 0, 9, 5, 0, 0, 1]}"
PINHOLE = {"fx": 500, "fy": 501, "cx": 320, "cy": 240}
ORB = "".join(f"Camera{n}.{key}: {value}\n" for n in (1, 2) for key, value in PINHOLE.items())
ORB += "Camera.type: PinHole\nCamera1.k1: 0.1\nTlr: &a [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0]\nTbc: *a\n"
VINS = f"model_type: PINHOLE\nprojection_parameters: {PINHOLE}\ndistortion_parameters: {{k1: 0.1}}\n"
BASALT = f"""value0:
  T_imu_cam: [{{px: 0.1, py: 0, pz: 0, qx: 0, qy: 0, qz: 0, qw: 1}}]
  intrinsics: [{{camera_type: ds, intrinsics: {PINHOLE | {"xi": -0.2, "alpha": 0.6}}}}]
  resolution: [[640, 480]]
"""
ZED = "".join(f"[{side}_CAM_HD]\nfx=700\nfy=700\ncx=640\ncy=360\nk1=0.1\n" for side in ("LEFT", "RIGHT"))
ZED += "[STEREO]\nBaseline=120\nRX_HD=0.01\nCV_HD=0.02\nRZ_HD=0\n"
MANIFEST = """format: 1
gt: {camera: rig.yaml, boards: boards.yaml}
eval: {align: se3}
sequences:
  hall: {recording: "{name}.mp4", estimates: {orb: "orb/{name}.txt"}}
  yard: {reference: yard.txt, estimates: {orb: a.txt}}
"""


def numpy_file(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def later(module, function):
    return lambda path: getattr(optional(module), function)(path)


read_pose = partial(read_pose_file, fix="Give a pose.")
TABLE_SAMPLES = {f"{name}.csv": (table.read, table.text) for name, table in TABLES.items()} | {
    "tum.txt": (read_trajectory, "".join(f"1.{i} {i} 2 3 0 0 0 1\n" for i in range(4))),
    "kitti.txt": (read_trajectory, "1 0 0 1 0 1 0 2 0 0 1 3\n" * 3),
    "rgb.txt": (TABLES["stamp list"].read, "1.100 a.png\n1.200 b.png\n1.300 c.png\n"),
    "times.txt": (TABLES["exposures"].read, "0 1.1 0.5\n1 1.2 0.75\n"),
    "tags.txt": (TABLES["survey"].read, "1 160 10 20 30 0 0 1 0.5\n2 160 40 20 30 0 1 0 1.5\n"),
    "motive.csv": (read_trajectory, lambda path: mocap_files.write_motive(path, 100, {"a": POSES})),
    "qualisys.tsv": (read_trajectory, lambda path: mocap_files.write_qualisys(path, 100, {"a": POSES})),
    "vicon.csv": (read_trajectory, mocap_files.vicon_section("Objects", 100, {"a": POSES}, "rad")),
    "images.txt": (read_trajectory, colmap_files.images_text(NAMES, POSES)),
    "images.bin": (read_trajectory, colmap_files.images_binary(NAMES, POSES)),
    "planar.csv": (read_trajectory, "sec,nsec,east,north,yaw[deg]\n1,5,1,2,90\n2,5,2,2,45\n3,5,3,1,0\n"),
    "unpadded.txt": (read_trajectory, "t x y height\n" + "".join(f"1.{i * 45} {i} 2 3\n" for i in range(6))),
    "pose.txt": (read_pose, "1 2 3 0 0 0 1\n"),
}
PLY_SAMPLES = {
    "binary.ply": (read_cloud, lambda path: write_ply(path, np.eye(3), np.eye(3))),
    "ascii.ply": (
        read_cloud,
        "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nproperty float y\nproperty float z\n"
        "property uchar red\nend_header\n1 2 3 4\n5 6 7 8\n",
    ),
}
CALIBRATION_SAMPLES = {
    "boards.yaml": (
        load_boards,
        "format: 1\nboards:\n- {kind: grid, dictionary: DICT_4X4_50, cols: 2, rows: 3, marker_size: 0.04, "
        "gap: 0.007, count: 2}\n"
        "- {kind: aprilgrid, cols: 2, rows: 2, marker_size: 0.1, gap: 0.03, first_id: 4}\n",
    ),
    "rig.yaml": (
        load_rig,
        f"format: 1\ncameras:\n- {{name: a, {LENS}, size: [1472, 1440], readout: 0.016}}\n"
        f"- {{name: b, {LENS}, rig_from_camera: {POSE}}}\nimu: {{rig_from_imu: {POSE}, offset: 0.006}}\n",
    ),
    "chain.yaml": (load_rig, CHAIN),
    "camera.json": (
        load_rig,
        '{"K": [[9, 0, 5], [0, 9, 5], [0, 0, 1]], "D": [0, 0, 0, 0, 0], "size": [10, 10]}',
    ),
    "camera.xml": (
        load_rig,
        "<opencv_storage><K><rows>3</rows><cols>3</cols><data>9 0 5 0 9 5 0 0 1</data></K></opencv_storage>",
    ),
    "camera.ini": (
        load_rig,
        "[image]\nwidth\n10\nheight\n10\n[a]\ncamera matrix\n9 0 5\n0 9 5\n0 0 1\ndistortion\n0 0 0 0 0\n",
    ),
    "ocam.txt": (load_rig, "3 -300 0 0.001\n2 400 200\n240 320\n1 0 0\n480 640\n"),
    "cameras.txt": (load_rig, "1 OPENCV 640 480 500 501 320 240 -0.1 0 0 0\n"),
    "cameras.bin": (load_rig, colmap_files.cameras_binary(2, 500, 320, 240, 0.1)),
    "stereo.yml": (
        load_rig,
        f"%YAML:1.0\nM1: {MATRIX}\nM2: {MATRIX}\nD2: [0, 0, 0, 0]\nR: [0, 0, 1]\nT: [1, 0, 0]\n",
    ),
    "array.yaml": (
        load_rig,
        f"cam_0: &a {{matrix: {MATRIX}, rvec: [0, 0, 1], tvec: [1, 0, 0]}}\ncam_1: *a\n",
    ),
    "orb.yaml": (load_rig, ORB),
    "vins.yaml": (load_rig, VINS),
    "basalt.yaml": (load_rig, BASALT),
    "zed.conf": (load_rig, ZED),
    "target.yaml": (
        load_boards,
        "target_type: aprilgrid\ntagCols: 6\ntagRows: 6\ntagSize: 0.088\ntagSpacing: 0.3\n",
    ),
    "camera.npy": (load_rig, numpy_file(np.save, [[9.0, 0, 5], [0, 9, 5], [0, 0, 1]])),
}
SAMPLES = TABLE_SAMPLES | PLY_SAMPLES | CALIBRATION_SAMPLES
SAMPLES |= {
    "pose.npy": (read_pose, numpy_file(np.save, np.eye(4))),
    "depth.npy": (load_depth, numpy_file(np.save, np.full((5, 5), 2.5, "f4"))),
    "depth.npz": (load_depth, numpy_file(np.savez_compressed, depth=np.full((5, 5), 2.5, "f4"))),
    "saved.npz": (read_cached_npz, numpy_file(np.savez, a=np.eye(2), b="text")),
    "map.yaml": (later("p365_gt.mapping.model.board_map", "load_map"), f"format: 1\nboards:\n  7: {POSE}\n"),
    "manifest.yaml": (later("p365_dataset.batch.manifest", "load_manifest"), MANIFEST),
}


def written(path, sample):
    """Write a sample, which is text, bytes or a function that writes it, and return the file's bytes."""
    if callable(sample):
        sample(path)
    else:
        path.write_bytes(sample if isinstance(sample, bytes) else sample.encode())
    return path.read_bytes()


WORDS = [
    *(
        "0",
        "-1",
        "0.5",
        "1e308",
        "-1e999",
        "1e-320",
        "9" * 19,
        "9" * 400,
        "nan",
        ".nan",
        "inf",
        "1,234",
        "²",
        "٣",
    ),
    *(
        "",
        " ",
        "\n",
        "\r",
        "\t",
        ",",
        ";",
        '"',
        "#",
        ":",
        "- ",
        "[",
        "]",
        "[]",
        "{}",
        "[[1]]",
        "null",
        "true",
    ),
    *(
        "&a ",
        "*a",
        "!!set ",
        "!!binary ",
        "x",
        "[ms]",
        "#N/A",
        "é",
        "\0",
        "\ufeff",
        "\x1a",
        "\u2028",
        "\\ud800",
    ),
]


def mutated(content, generator, words=WORDS):
    """Whole words and lines change too, since a changed byte seldom gets past the first check."""
    for _ in range(generator.integers(1, 4)):
        unit = (rb"[-\w.]+", rb"[-\w.]+", rb"[^\n]*\n", rb"(?s).", rb"\[[^\[\]]*\]|\{[^{}]*\}")
        spans = [found.span() for found in re.finditer(unit[generator.integers(5)], content)] or [(0, 0)]
        (start, stop), other = (spans[index] for index in generator.integers(len(spans), size=2))
        word, kind = words[generator.integers(len(words))].encode(), generator.integers(10)
        news = [word + content[start:stop], content[slice(*other)], generator.bytes(1), b"", *[word] * 6]
        content = content[:start] + (b"" if generator.random() < 0.05 else news[kind] + content[stop:])
    return content
