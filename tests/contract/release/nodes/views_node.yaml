parameters:
  camera: null
  colour: false
  image_topic: /p365/camera/image
  mounts: ''
  views: [user, down]
publishes: {/diagnostics: diagnostic_msgs/msg/DiagnosticArray, /p365/views/down/camera_info: sensor_msgs/msg/CameraInfo,
  /p365/views/down/image: sensor_msgs/msg/Image, /p365/views/user/camera_info: sensor_msgs/msg/CameraInfo, /p365/views/user/image: sensor_msgs/msg/Image,
  /tf_static: tf2_msgs/msg/TFMessage}
serves: {}
subscribes: {/p365/camera/image: sensor_msgs/msg/Image}
