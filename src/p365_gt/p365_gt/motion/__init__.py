"""The rig between and during its frames: rolling shutter, the IMU, and gaps."""
