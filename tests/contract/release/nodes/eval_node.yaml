parameters: {align: sim3, camera: '', camera_frame: '', camera_info_topic: '', depth: '', depth_topic: /zed/zed_node/depth/depth_registered,
  estimate_frame: '', estimate_topic: null, image_size: '', join_resets: false, output: p365_score, reference_frame: '',
  reference_topic: /p365/gt/pose, time_offset: 0.0}
publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/eval/path: nav_msgs/msg/Path, /p365/eval/score: p365_msgs/msg/Score}
serves: {/eval_node/finish: std_srvs/srv/Trigger}
subscribes: {/estimate: geometry_msgs/msg/PoseStamped, /p365/gt/pose: geometry_msgs/msg/PoseWithCovarianceStamped,
  /tf: tf2_msgs/msg/TFMessage, /tf_static: tf2_msgs/msg/TFMessage, /zed/zed_node/depth/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/depth/depth_registered: sensor_msgs/msg/Image, /zed/zed_node/left/camera_info: sensor_msgs/msg/CameraInfo,
  /zed/zed_node/left/color/rect/camera_info: sensor_msgs/msg/CameraInfo}
