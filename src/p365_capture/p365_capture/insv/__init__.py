"""Insta360's .insv: an MP4, followed by a trailer with the camera's lenses, IMU and exposures."""
