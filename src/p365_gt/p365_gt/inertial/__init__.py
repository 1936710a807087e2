"""The IMU: where it sits, what it measured between poses, and a start for the bundle."""
