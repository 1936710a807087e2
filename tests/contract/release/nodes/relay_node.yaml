parameters: {colour: false, image_topic: /dual_fisheye/image/compressed, imu_topic: /imu/data_raw}
publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/camera/image: sensor_msgs/msg/Image, /p365/imu: sensor_msgs/msg/Imu}
serves: {}
subscribes: {/imu/data_raw: sensor_msgs/msg/Imu}
