"""Videos, image folders and ROS bags, read as the frames of a calibrated rig."""

from p365_capture.recordings.recording import Recording, open_recording

__all__ = ["Recording", "open_recording"]
