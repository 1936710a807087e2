<?xml version="1.0"?>
<package format="3">
  <name>p365_core</name>
  <version>0.1.0</version>
  <description>Poses, lenses, boards, file formats and the p365 command</description>
  <maintainer email="maintainers@example.org">p365 maintainers</maintainer>
  <license>Apache-2.0</license>

  <!-- It also needs rosbags and backports.zstd from PyPI. pyproject.toml has the least version of each library. -->
  <exec_depend>python3-numba</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-plotly</exec_depend>
  <exec_depend>python3-pydantic</exec_depend>
  <exec_depend>python3-rich</exec_depend>
  <exec_depend>python3-typer</exec_depend>
  <exec_depend>python3-yaml</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
