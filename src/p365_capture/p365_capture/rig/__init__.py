"""The rig in ROS: its topics and tf frames, and where its sensors are mounted."""
