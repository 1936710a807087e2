parameters: {body_frame: zed_camera_link, left_topic: /zed/zed_node/left/gray/rect/image, right_topic: /zed/zed_node/right/gray/rect/image}
publishes: {/p365/odometry: nav_msgs/msg/Odometry}
serves: {}
subscribes: {/tf: tf2_msgs/msg/TFMessage, /tf_static: tf2_msgs/msg/TFMessage, /zed/zed_node/left/gray/rect/image: sensor_msgs/msg/Image,
  /zed/zed_node/right/gray/rect/camera_info: sensor_msgs/msg/CameraInfo, /zed/zed_node/right/gray/rect/image: sensor_msgs/msg/Image}
