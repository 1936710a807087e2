format: 1
cameras:
- name: cam0
  model: pinhole
  parameters: {fx: 499.20000000000005, fy: 499.20000000000005, cx: 479.5, cy: 269.5, k1: -0.05, k2: 0.01, p1: 0.0, p2: 0.0, k3: 0.0}
  size: [960, 540]
  rig_from_camera:
    position: [0.0, 0.0, 0.0]
    orientation: [0.0, 0.0, 0.0, 1.0]
  readout: 0.016
imu:
  rig_from_imu:
    position: [0.00915079710462, 0.02364633025953, -0.01370303926028]
    orientation: [0.5171922917746, -0.48376837025174, 0.49653249144826, 0.50193204939423]
  offset: -0.00011222893304524115
