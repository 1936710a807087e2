# Overrides for zed-ros2-wrapper. Its defaults change between versions, so all that the rig relies on is set.
# A version ignores the names that it does not have. rig.launch.py turns the odometry tf off, since the
# wrapper's launch arguments take precedence over this file.
/**:
  ros__parameters:
    general:
      grab_resolution: HD1200
      grab_frame_rate: 60
      pub_resolution: NATIVE
      pub_frame_rate: 60.0
      self_calib: false  # it would move the rectified frame at each start, and so spoil the mount
    video:
      publish_left_right: true
      publish_gray: true
    depth:
      depth_mode: NEURAL_LIGHT
      openni_depth_mode: false  # 32FC1, in metres
      min_depth: 0.3
      max_depth: 15.0
      publish_depth_map: true
      publish_point_cloud: true  # for the kiss_icp preset; it is computed only for a subscriber
    sensors:
      publish_imu: true
      publish_imu_raw: true
      sensors_pub_rate: 200.0
      sensors_image_sync: false
    pos_tracking:
      pos_tracking_enabled: true  # from 5.1, the lenses' tf is sent only once tracking runs
      publish_odom_pose: true
    svo:
      use_svo_timestamps: true
      svo_realtime: false  # every frame is replayed
    debug:
      use_pub_timestamps: false
