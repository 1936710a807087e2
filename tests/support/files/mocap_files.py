"""Writes poses and markers as Motive, Vicon and Qualisys export them. NaN is a gap."""

import numpy as np
from scipy.spatial.transform import Rotation


def _rotations(poses):
    return Rotation.from_matrix(np.where(np.isfinite(poses[:, :3, :3]), poses[:, :3, :3], np.eye(3)))


def _rows(lead, parts, delimiter, gap=""):
    """Each part is (n, k), and is all gap in a row that has a NaN."""
    table = np.hstack([np.where(np.isnan(part).any(1, keepdims=True), np.nan, part) for part in parts])
    return [
        delimiter.join([*first, *(gap if np.isnan(value) else f"{value:.7f}" for value in row)])
        for first, row in zip(lead, table, strict=True)
    ]


def write_motive(path, rate, bodies, markers=None, unit="Meters", rotation="Quaternion"):
    scale, columns, parts = {"Meters": 1, "Millimeters": 1000}[unit], [], []
    for number, (name, poses) in enumerate(bodies.items()):
        turns = _rotations(poses)
        turns = turns.as_quat() if rotation == "Quaternion" else turns.as_euler(rotation, degrees=True)
        parts.append(np.hstack([turns, poses[:, :3, 3] * scale]))
        columns += [("Rigid Body", name, str(number), "Rotation", axis) for axis in "XYZW"[: turns.shape[1]]]
        columns += [("Rigid Body", name, str(number), "Position", axis) for axis in "XYZ"]
    for name, points in (markers or {}).items():
        parts.append(points * scale)
        columns += [("Marker", name, "7", "Position", axis) for axis in "XYZ"]
    starts = ",Type", ",Name", ",ID", ",", "Frame,Time (Seconds)"
    lines = [f"Format Version,1.23,Take Notes,,Rotation Type,{rotation},Length Units,{unit}", ""]
    lines += [",".join([start, *row]) for start, row in zip(starts, zip(*columns, strict=True), strict=True)]
    lines += _rows([(str(frame), f"{frame / rate:.6f}") for frame in range(len(parts[0]))], parts, ",")
    path.write_text("\n".join(lines) + "\n")
    return path


def vicon_section(title, rate, items, form):
    """`form` is rad, deg or quaternion for bodies, and marker for points."""
    axes = {"marker": "X,Y,Z", "quaternion": "RX,RY,RZ,RW,TX,TY,TZ"}.get(form, "RX,RY,RZ,TX,TY,TZ")
    units = {"marker": "", "quaternion": ",,,,"}.get(form, f"{form}," * 3) + "mm,mm,mm"
    parts = [1000 * each for each in items.values()]
    if form != "marker":
        turns = [_rotations(each) for each in items.values()]
        turns = [t.as_quat() if form == "quaternion" else t.as_rotvec(degrees=form == "deg") for t in turns]
        parts = [np.hstack([turn, part[:, :3, 3]]) for turn, part in zip(turns, parts, strict=True)]
    lines = [title, str(rate), ",," + "".join(name + "," * (axes.count(",") + 1) for name in items)]
    lines += ["Frame,Sub Frame" + f",{axes}" * len(items), "," + f",{units}" * len(items)]
    lines += _rows([(str(frame + 1), "0") for frame in range(len(parts[0]))], parts, ",")
    return "\r\n".join(lines) + "\r\n\r\n"


def write_qualisys(path, rate, bodies, times=True, names=True):
    """6D. The angles are zeros, since only the matrix may be used."""
    parts = [
        np.hstack([1000 * p[:, :3, 3], np.zeros((len(p), 4)), p[:, :3, :3].swapaxes(1, 2).reshape(-1, 9)])
        for p in bodies.values()
    ]
    count = len(parts[0])
    lines = ["FILE_VERSION\t2.0.0", f"NO_OF_FRAMES\t{count}", f"FREQUENCY\t{rate}", "DATA_INCLUDED\t6D"]
    lines += ["BODY_NAMES\t" + "\t".join(bodies), ""]
    rest = "\t".join(["Y", "Z", "Roll", "Pitch", "Yaw", "Residual", *(f"Rot[{i}]" for i in range(9))])
    lines += ["Frame\tTime\t" * times + "".join(f"{name} X\t{rest}\t\t" for name in bodies)] * names
    cells = [_rows([()] * count, [part], "\t", "0.000") for part in parts]
    for frame, row in enumerate(zip(*cells, strict=True)):
        lines.append(f"{frame + 1}\t{frame / rate:.5f}\t" * times + "\t\t".join(row) + "\t")
    path.write_text("\n".join(lines) + "\n")
    return path
