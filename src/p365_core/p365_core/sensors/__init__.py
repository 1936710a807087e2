"""What is on a rig: lenses and their projection kernels, cameras, the IMU, and camera images."""
