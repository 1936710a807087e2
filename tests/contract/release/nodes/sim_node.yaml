parameters: {camera: equirect, clock: true, count: 12, duration: 10.0, fps: 15.0, output: '', pace_topic: null,
  rate: 1.0, seed: 0, size: null, wait_for: (unset), zed_size: 640x400}
publishes: {/clock: rosgraph_msgs/msg/Clock, /diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/camera/camera_info: sensor_msgs/msg/CameraInfo,
  /p365/camera/image: sensor_msgs/msg/Image, /p365/sim/truth: geometry_msgs/msg/PoseStamped, /tf_static: tf2_msgs/msg/TFMessage,
  /zed/zed_node/depth/camera_info: sensor_msgs/msg/CameraInfo, /zed/zed_node/depth/depth_registered: sensor_msgs/msg/Image,
  /zed/zed_node/imu/data: sensor_msgs/msg/Imu, /zed/zed_node/left/color/rect/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/left/color/rect/image: sensor_msgs/msg/Image, /zed/zed_node/left/gray/rect/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/left/gray/rect/image: sensor_msgs/msg/Image, /zed/zed_node/right/color/rect/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/right/color/rect/image: sensor_msgs/msg/Image, /zed/zed_node/right/gray/rect/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/right/gray/rect/image: sensor_msgs/msg/Image}
serves: {}
subscribes: {}
