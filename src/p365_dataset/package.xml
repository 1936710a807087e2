<?xml version="1.0"?>
<package format="3">
  <name>p365_dataset</name>
  <version>0.2.0</version>
  <description>Whole datasets: batches and exports</description>
  <maintainer email="maintainers@example.org">p365 maintainers</maintainer>
  <license>Apache-2.0</license>

  <!-- Batches need distributed from PyPI. pyproject.toml has the least version of each library. -->
  <exec_depend>p365_core</exec_depend>
  <exec_depend>p365_capture</exec_depend>
  <exec_depend>p365_gt</exec_depend>
  <exec_depend>p365_eval</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-pydantic</exec_depend>
  <exec_depend>python3-typer</exec_depend>

  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
