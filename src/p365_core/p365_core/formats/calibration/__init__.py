"""Camera and IMU calibrations: those of other tools, and p365's own rig file."""

from p365_core.formats.calibration.files import load_imu_calibration, load_rig, rig_as_dict, write_rig

__all__ = ["load_imu_calibration", "load_rig", "rig_as_dict", "write_rig"]
