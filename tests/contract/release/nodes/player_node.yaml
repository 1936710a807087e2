parameters: {camera: '', clock: true, colour: false, imu_topic: '', loop: false, min_stamp: 0.0, options: (unset),
  pace_topic: null, rate: 1.0, recording: null, use: null, wait_for: (unset)}
publishes: {/clock: rosgraph_msgs/msg/Clock, /diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/camera/camera_info: sensor_msgs/msg/CameraInfo,
  /p365/camera/image: sensor_msgs/msg/Image, /p365/imu: sensor_msgs/msg/Imu}
serves: {}
subscribes: {}
