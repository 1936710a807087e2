"""Videos, image folders, ROS bags and live cameras, read as the frames of a calibrated rig."""
