"""Small videos and bags for the tests of recordings."""

from fractions import Fraction

import av
import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from p365_core.geometry import poses
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

EPOCH = 1_700_000_000 * 10**9
ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)
ROS1.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))


def picture(seed=0, size=(64, 48)):
    noise = np.random.default_rng(seed).integers(30, 226, (6, 8), np.uint8)
    return cv2.resize(noise, size, interpolation=cv2.INTER_LINEAR)


def pinhole(size=(64, 48), sized=True):
    return Lens("pinhole", (50, 50, (size[0] - 1) / 2, (size[1] - 1) / 2), size if sized else None)


def mono(size=(64, 48), sized=True):
    return Rig.single(pinhole(size, sized))


def stereo(size=(64, 48), topics=(None, None), names=("cam0", "cam1")):
    offset = poses.compose(np.eye(3), (0.1, 0, 0))
    left, right = pinhole(size), pinhole(size)
    return Rig((Camera(names[0], left, topic=topics[0]), Camera(names[1], right, offset, topics[1])))


def write_video(path, *tracks, times=None, codec="libx264", pixels="yuv420p", turn=None, **options):
    """`times` are milliseconds, and `turn` has the degrees to turn anticlockwise, and whether to mirror."""
    container_options = {"movflags": "faststart"} if path.suffix == ".mp4" else {}
    with av.open(
        f"file:{path}", "w", "mp4" if path.suffix in (".insv", ".lrv") else None, container_options
    ) as file:
        streams = [file.add_stream(codec, 25, options) for _ in tracks]
        for stream, images in zip(streams, tracks, strict=True):
            (stream.height, stream.width), stream.pix_fmt = images[0].shape[:2], pixels
            stream.codec_context.time_base, stream.codec_context.thread_count = Fraction(1, 1000), 1
        for index, images in enumerate(zip(*tracks, strict=True)):
            for stream, image in zip(streams, images, strict=True):
                rgb = image if image.ndim == 3 else np.dstack([image] * 3)
                frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
                frame.pts, frame.time_base = times[index] if times else 40 * index, Fraction(1, 1000)
                file.mux(stream.encode(frame))
        for stream in streams:
            file.mux(stream.encode(None))
    if turn:
        _set_display_matrix(path, *turn)
    return path


def _set_display_matrix(path, degrees, mirrored=False):
    """In an MP4's first track header, since an older PyAV cannot write one."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1 << 14]]) * [-1 if mirrored else 1, 1, 1]
    data = bytearray(path.read_bytes())
    start = data.index(b"tkhd") + 44
    data[start : start + 36] = np.rint(matrix * (1 << 16)).astype(">i4").tobytes()
    path.write_bytes(data)


def alike(a, b):
    """Whether two images show the same thing, whatever their levels."""
    return a.shape == b.shape and np.corrcoef(a.ravel(), b.ravel())[0, 1] > 0.97


class BagFile:
    """Collects messages, and writes a ROS 1 bag (a name that ends in .bag) or a ROS 2 bag."""

    def __init__(self, path):
        self.path, self.ros1, self.entries = path, path.suffix == ".bag", []
        self.store = ROS1 if self.ros1 else ROS2

    def new(self, kind, *fields):
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, stamp, frame):
        time = self.new("builtin_interfaces/Time", *divmod(stamp, 10**9))
        return self.new("std_msgs/Header", *[0] * self.ros1, time, frame)

    def image(self, topic, stamp, pixels, encoding="mono8", frame="camera"):
        data = np.frombuffer(pixels.tobytes(), np.uint8)
        fields = (*pixels.shape[:2], encoding, 0, len(data) // len(pixels), data)
        self.entries.append((topic, self.new("sensor_msgs/Image", self.header(stamp, frame), *fields)))

    def compressed(self, topic, stamp, data, form):
        fields = (self.header(stamp, "camera"), form, np.frombuffer(bytes(data), np.uint8))
        self.entries.append((topic, self.new("sensor_msgs/CompressedImage", *fields)))

    def info(self, topic, focal=50.0, baseline=0.0, turn=(0, 0, 0)):
        k = np.array([focal, 0, 31.5, 0, focal, 23.5, 0, 0, 1])
        p = np.array([45, 0, 30, -45 * baseline, 0, 45, 22, 0, 0, 0, 1, 0], float)
        d, r = np.array([-0.1, 0.01, 0, 0, 0]), poses.rotation_from_vector(turn).ravel()
        window = self.new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        fields = (self.header(EPOCH, "camera"), 48, 64, "plumb_bob", d, k, r, p, 0, 0, window)
        self.entries.append((topic, self.new("sensor_msgs/CameraInfo", *fields)))

    def imu(self, topic, stamp):
        still, up = (self.new("geometry_msgs/Vector3", 0, 0, z) for z in (0, 9.8))
        level, spread = self.new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
        fields = (self.header(stamp, "imu"), level, spread, still, spread, up, spread)
        self.entries.append((topic, self.new("sensor_msgs/Imu", *fields)))

    def tf(self, topic, parent, child, pose, stamp=EPOCH):
        move = self.new("geometry_msgs/Vector3", *pose[:3, 3])
        turn = self.new("geometry_msgs/Quaternion", *poses.quaternion_from_rotation(pose))
        fields = (self.header(stamp, parent), child, self.new("geometry_msgs/Transform", move, turn))
        stamped = self.new("geometry_msgs/TransformStamped", *fields)
        self.entries.append((topic, self.new("tf2_msgs/TFMessage", [stamped])))

    def write(self, storage="SQLITE3", compression="NONE"):
        if self.ros1:
            writer, serialize = rosbag1.Writer(self.path), self.store.serialize_ros1
            if compression != "NONE":
                writer.set_compression(writer.CompressionFormat[compression])
        else:
            writer = rosbag2.Writer(self.path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
            serialize = self.store.serialize_cdr
        with writer:
            connections = {}
            for count, (topic, message) in enumerate(self.entries):
                if topic not in connections:
                    connections[topic] = writer.add_connection(
                        topic, message.__msgtype__, typestore=self.store
                    )
                writer.write(connections[topic], 2 * EPOCH + count, serialize(message, message.__msgtype__))
        return self.path
