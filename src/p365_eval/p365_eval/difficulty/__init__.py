"""How hard a recording is for visual odometry: its optical flow over time, as BPOD plots it."""
