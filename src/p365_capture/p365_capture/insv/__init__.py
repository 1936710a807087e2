"""Insta360's .insv: an MP4, followed by a trailer with the camera's lenses, IMU and exposures."""

from p365_capture.insv.sensors import read_insv_imu
from p365_capture.insv.trailer import is_insv

__all__ = ["is_insv", "read_insv_imu"]
