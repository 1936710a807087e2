parameters:
  output: null
  svo: ''
  topics: [/p365/camera/image, /p365/camera/camera_info]
publishes: {}
serves: {}
subscribes: {/p365/camera/camera_info: sensor_msgs/msg/CameraInfo, /p365/camera/image: sensor_msgs/msg/Image}
