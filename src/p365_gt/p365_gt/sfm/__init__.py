"""Ground truth between the boards: panorama SfM, joined with boards and an IMU in one bundle."""
