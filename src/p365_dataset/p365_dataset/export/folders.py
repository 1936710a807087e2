"""The formats that hold posed images in a folder: EuRoC, COLMAP, Nerfstudio and a Princeton365 sequence.

Each format's function fills an empty folder, and returns the number of poses that it wrote.
"""

import io
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.documents.io import dump_yaml, read_document, write_document
from p365_core.formats.numpy_files import write_npy
from p365_core.formats.point_clouds import Cloud, write_ply
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import EXPORT
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_core.sensors.lens import Lens
from p365_dataset.export.footage import ExportCamera, Footage, PosedImage
from p365_dataset.export.options import ExportOptions
from p365_dataset.export.source import ExportSource
from p365_dataset.export.trajectories import count_posed, format_row, write_lines, write_numbered_poses
from p365_eval.inputs.depth import load_depth
from p365_eval.metrics.pairing import row_stamps

# The distortion terms that EuRoC, and the trainers that read COLMAP and Nerfstudio, understand.
_RADTAN_TERMS = ("k1", "k2", "p1", "p2")
_PRINCETON_TERMS = 8
_OPTICAL_FROM_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])
_ALL_DIGITS = ".17g"
_EUROC_HEADER = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"
)


def export_folder(options: ExportOptions) -> int:
    """Write a folder in the chosen format, with export.json. Returns the number of poses."""
    write = {
        "euroc": _write_euroc,
        "colmap": _write_colmap,
        "nerfstudio": _write_nerfstudio,
        "princeton365": _write_princeton365,
    }[options.format]
    with recorded(every_thread=True) as notices:  # frames are decoded in another thread
        source = ExportSource.read(options.source)
        with ResultFolder(options.output, EXPORT, source.inputs(options)).staged() as folder:
            _check_same_format(options)
            count = write(source, options, folder)
            entries = sorted(entry.name for entry in folder.iterdir())
            about = {"format": 1, "kind": options.format, "source": options.source, "entries": entries}
            write_document(folder / EXPORT.main_file, about | warning_fields(notices))
    return count


def _check_same_format(options: ExportOptions) -> None:
    earlier = options.output / EXPORT.main_file
    if earlier.is_file() and read_document(earlier)["kind"] != options.format:
        cause = "this folder holds an export in another format"
        raise InputError.at(options.output, cause, "Choose another output path.")


def _write_euroc(source: ExportSource, options: ExportOptions, folder: Path) -> int:
    """A EuRoC MAV sequence in the ASL layout."""
    rig_from_body = source.rig_from_frame(options.frame)
    if options.images or options.recording is not None:
        _write_euroc_cameras(
            Footage(source, options, colour=False), poses.invert(rig_from_body), folder / "mav0"
        )
    elif options.view or options.use or options.camera:
        cause = "without images, euroc holds no cameras"
        raise InputError.at("--view, --use or --camera", cause, "Add --images, or give --frame.")
    trajectory = source.subsampled(rig_from_body, options.every)
    rows = np.hstack([trajectory.positions, _quaternion_wxyz(trajectory.world_from_body)])
    lines = (f"{stamp},{format_row(row, ',')}" for stamp, row in zip(trajectory.stamps, rows, strict=True))
    ground_truth = folder / "mav0" / "state_groundtruth_estimate0"
    write_lines(ground_truth / "data.csv", [_EUROC_HEADER, *lines])
    _write_euroc_sensor(ground_truth, "pose", np.eye(4))
    return len(trajectory)


def _write_euroc_cameras(footage: Footage, body_from_rig: Floats, folder: Path) -> None:
    """A folder `camN` for each camera: its images, `data.csv`, and `sensor.yaml` with a radtan pinhole."""
    cameras = footage.cameras(len(_RADTAN_TERMS))
    images = footage.write_images(cameras, folder, "cam{index}/data/{stamp}.png")
    for index, camera in enumerate(cameras):
        stamps = np.array([image.stamp for image in images if image.camera == index])
        lines = ["#timestamp [ns],filename", *(f"{stamp},{stamp}.png" for stamp in stamps)]
        write_lines(folder / f"cam{index}" / "data.csv", lines)
        _write_euroc_sensor(
            folder / f"cam{index}",
            "camera",
            body_from_rig @ camera.rig_from_camera,
            comment=camera.name,
            rate_hz=round(_frame_rate(stamps), 3),
            resolution=list(camera.lens.known_size),
            camera_model="pinhole",
            intrinsics=list(camera.lens.parameters[:4]),
            distortion_model="radial-tangential",
            distortion_coefficients=list(camera.lens.parameters[4:8]),
        )


def _write_euroc_sensor(folder: Path, sensor_type: str, body_from_sensor: Floats, **keys: Any) -> None:
    matrix = {"cols": 4, "rows": 4, "data": _rounded(body_from_sensor).ravel().tolist()}
    text = dump_yaml({"sensor_type": sensor_type, "T_BS": matrix, **keys})
    # OpenCV's reader, which most users of this layout call, needs the first line.
    write_lines(folder / "sensor.yaml", ["%YAML:1.0", text.rstrip()])


def _write_colmap(source: ExportSource, options: ExportOptions, folder: Path) -> int:
    """Images and a COLMAP text model, whose points have no tracks."""
    cloud = source.cloud() or Cloud(source.marker_corners(), {})
    cameras, images = _write_jpegs(source, options, folder)
    if any(any(camera.lens.parameters[4:]) for camera in cameras):
        message = (
            "The model has distortion, which Gaussian-splatting trainers refuse. For those, give --undistort."
        )
        warn("export_distorted", message)
    model = folder / "sparse" / "0"
    lines = (_colmap_camera(number, camera.lens) for number, camera in enumerate(cameras, 1))
    write_lines(model / "cameras.txt", ["# CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]", *lines])
    header = (
        "# IMAGE_ID QW QX QY QZ TX TY TZ (camera_from_world) CAMERA_ID NAME, and an empty line of POINTS2D"
    )
    lines = (_colmap_image(number, image) for number, image in enumerate(images, 1))
    write_lines(model / "images.txt", [header, *lines])
    points = enumerate(zip(cloud.points.tolist(), _colours(cloud).tolist(), strict=True), 1)
    lines = (f"{number} {format_row(xyz)} {format_row(rgb, spec='d')} 0" for number, (xyz, rgb) in points)
    write_lines(model / "points3D.txt", ["# POINT3D_ID X Y Z R G B ERROR", *lines])
    return len(images)


def _colmap_camera(number: int, lens: Lens) -> str:
    pinhole, terms = _half_pixel_intrinsics(lens), lens.parameters[4:8]
    model, values = ("OPENCV", (*pinhole, *terms)) if any(terms) else ("PINHOLE", pinhole)
    width, height = lens.known_size
    return f"{number} {model} {width} {height} {format_row(values, spec=_ALL_DIGITS)}"


def _colmap_image(number: int, image: PosedImage) -> str:
    """All digits are kept: an error in the rotation moves the camera by its distance from the origin."""
    camera_from_world = poses.invert(image.world_from_camera)
    pose = format_row([*_quaternion_wxyz(camera_from_world), *camera_from_world[:3, 3]], spec=_ALL_DIGITS)
    return f"{number} {pose} {image.camera + 1} {image.name}\n"


def _write_nerfstudio(source: ExportSource, options: ExportOptions, folder: Path) -> int:
    """Images and transforms.json. Only a reconstruction adds points: flat boards seed a splat poorly."""
    cloud = source.cloud()
    cameras, images = _write_jpegs(source, options, folder)
    keys = ("fl_x", "fl_y", "cx", "cy", "w", "h", *_RADTAN_TERMS)
    lenses = [
        dict(zip(keys, (*_half_pixel_intrinsics(lens), *lens.known_size, *lens.parameters[4:8]), strict=True))
        for lens in (camera.lens for camera in cameras)
    ]
    shared = lenses[0] if all(lens == lenses[0] for lens in lenses) else {}
    document: dict[str, Any] = {"format": 1, "camera_model": "OPENCV", **shared}
    if cloud is not None:
        write_ply(folder / "points.ply", cloud.points, _colours(cloud))
        document["ply_file_path"] = "points.ply"
    document["frames"] = [
        {
            "file_path": f"images/{image.name}",
            "transform_matrix": _rounded(image.world_from_camera @ _OPTICAL_FROM_OPENGL),
            **({} if shared else lenses[image.camera]),
        }
        for image in images
    ]
    write_document(folder / "transforms.json", document)
    return len(images)


def _write_jpegs(
    source: ExportSource, options: ExportOptions, folder: Path
) -> tuple[list[ExportCamera], list[PosedImage]]:
    footage = Footage(source, options)
    cameras = footage.cameras(len(_RADTAN_TERMS))
    (folder / "images").mkdir()
    return cameras, footage.write_images(cameras, folder / "images", "{name}_{number:06d}.jpg")


def _write_princeton365(source: ExportSource, options: ExportOptions, folder: Path) -> int:
    """A Princeton365 sequence, which is named after its folder."""
    name = options.output.resolve().name
    if name.startswith("."):
        raise InputError.at(options.output, "a sequence cannot have a hidden name", "Choose another.")
    depths = None if options.depth is None else load_depth(options.depth, options.depth_unit, source.rig)
    footage = Footage(source, options)
    if footage.recording is None:
        source.warn_if_renumbered()
    cameras = _user_and_gt_cameras(footage, options)
    videos = [folder / f"{name}.mp4", folder / f"{name}.gt_view.mp4"][: len(cameras)]
    fps = float(np.clip(_frame_rate(row_stamps(source.track)), 1, 1000))  # only for the videos' headers
    stamps, world_from_rig = _write_videos(footage, cameras, videos, fps)

    user, gt = cameras[0], cameras[-1]
    write_numbered_poses(folder / f"{name}.gt_trajectory.txt", world_from_rig @ gt.rig_from_camera)
    gt_from_user = poses.invert(gt.rig_from_camera) @ user.rig_from_camera
    write_npy(folder / f"{name}.relative_transform.npy", gt_from_user)
    for role, camera in (("user", user), ("gt", gt)):
        fx, fy, cx, cy, *terms = camera.lens.parameters
        write_npy(folder / f"{name}.{role}_camera_mtx.npy", np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]))
        write_npy(folder / f"{name}.{role}_camera_dist.npy", [terms])
    if depths is not None:
        write_depths(folder / f"{name}.depth_frame_0.h5", depths)
    width, height = user.lens.known_size
    about = {"format": 1, "experiment_id": name, "width": width, "height": height}
    write_document(folder / f"{name}.json", about | {"stamps": [*map(format_seconds, stamps)]})
    return count_posed(world_from_rig)


def _user_and_gt_cameras(footage: Footage, options: ExportOptions) -> list[ExportCamera]:
    """The user's camera, followed by the ground truth's if that is another."""
    if not options.view and not options.use:
        if footage.rig_cameras[0].lens.model == "equirect":
            return footage.cameras(_PRINCETON_TERMS, ("user", "down"))
        return footage.cameras(_PRINCETON_TERMS)[:1]
    cameras = footage.cameras(_PRINCETON_TERMS)
    if len(cameras) > 2:
        cause = f"a sequence has the user's camera and the ground truth's, and these are {len(cameras)}"
        raise InputError.at("--view or --use", cause, "Give at most two views, or two pinhole cameras.")
    return cameras


def _write_videos(
    footage: Footage, cameras: list[ExportCamera], paths: list[Path], fps: float
) -> tuple[Ints, Floats]:
    """Write a video for each camera. Returns the frames' timestamps and `world_from_rig`, NaN if unposed."""
    stamps, world_from_rig, incomplete = [], [], 0
    with ExitStack() as stack:
        pairs = zip(paths, cameras, strict=True) if footage.recording else ()
        videos = [
            stack.enter_context(VideoWriter(path, camera.lens.known_size, fps)) for path, camera in pairs
        ]
        for frame in footage.frames():
            if frame.images is not None:
                images = [image for camera in cameras if (image := camera.image(frame.images)) is not None]
                if len(images) < len(cameras):
                    incomplete += 1
                    continue
                for video, image in zip(videos, images, strict=True):
                    video.write(image, frame.stamp)
            stamps.append(frame.stamp)
            world_from_rig.append(
                np.full((4, 4), np.nan) if frame.world_from_rig is None else frame.world_from_rig
            )
    if not stamps:
        raise InputError.at("--view or --use", "no frame has the images of both", "Choose one camera.")
    if incomplete:
        message = f"{incomplete} frames lack a camera and are left out; the others are numbered without gaps."
        warn("export_frames_incomplete", message)
    return np.array(stamps), np.array(world_from_rig)


def write_depths(path: Path, depths: Floats) -> None:
    """Write depths in metres as Princeton365's HDF5 file, with the shape (1, 1, n)."""
    # It is built in memory, since h5py prints tracebacks of its own when the disk is full.
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("data", data=depths.reshape(1, 1, -1), dtype="f4").attrs["unit"] = "m"
    path.write_bytes(buffer.getvalue())


def _half_pixel_intrinsics(lens: Lens) -> tuple[float, float, float, float]:
    """fx, fy, cx and cy with the first pixel's centre at (0.5, 0.5), as in COLMAP and Nerfstudio."""
    fx, fy, cx, cy = lens.parameters[:4]
    return fx, fy, cx + 0.5, cy + 0.5


def _quaternion_wxyz(pose: Floats) -> Floats:
    return np.roll(poses.quaternion_from_rotation(pose), 1, -1)


def _rounded(matrix: Floats) -> Floats:
    """Without rounding residue such as 1e-17, and without -0.0."""
    return np.asarray(matrix.round(12) + 0.0)


def _frame_rate(stamps: Ints) -> float:
    return SECOND / (median_step(stamps) or SECOND)


def _colours(cloud: Cloud) -> Image:
    return np.full((len(cloud.points), 3), 128, np.uint8) if cloud.colours is None else cloud.colours
