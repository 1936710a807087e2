parameters: {boards: null, camera: '', camera_info_topic: /p365/camera/camera_info, distances: '', image_topic: /p365/camera/image,
  imu_calibration: '', imu_offset: (unset), imu_topic: /p365/imu, localise_only: false, lossless: false, map: '',
  max_gap: (unset), max_sigma: 0.05, output: p365_gt, readout: (unset)}
publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/gt/map: p365_msgs/msg/BoardMap, /p365/gt/markers: visualization_msgs/msg/MarkerArray,
  /p365/gt/overlay: sensor_msgs/msg/Image, /p365/gt/path: nav_msgs/msg/Path, /p365/gt/pose: geometry_msgs/msg/PoseWithCovarianceStamped,
  /p365/gt/sightings: p365_msgs/msg/Sightings, /p365/gt/status: p365_msgs/msg/Status, /tf: tf2_msgs/msg/TFMessage}
serves: {/gt_node/finish: std_srvs/srv/Trigger}
subscribes: {/p365/camera/camera_info: sensor_msgs/msg/CameraInfo, /p365/camera/image: sensor_msgs/msg/Image, /p365/imu: sensor_msgs/msg/Imu}
