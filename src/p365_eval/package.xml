<?xml version="1.0"?>
<package format="3">
  <name>p365_eval</name>
  <version>0.2.0</version>
  <description>Scores a trajectory against a reference</description>
  <maintainer email="maintainers@example.org">p365 maintainers</maintainer>
  <license>Apache-2.0</license>

  <!-- pyproject.toml has the least version of each library. -->
  <exec_depend>p365_core</exec_depend>
  <exec_depend>p365_capture</exec_depend>
  <exec_depend>p365_gt</exec_depend>
  <exec_depend>python3-h5py</exec_depend>
  <exec_depend>python3-matplotlib</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-rich</exec_depend>
  <exec_depend>python3-typer</exec_depend>

  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>p365_msgs</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>ros2launch</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>

  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
