format: 1
cameras:
- name: equirect
  model: equirect
  parameters: {}
  size: [1280, 640]
  rig_from_camera:
    position: [0.0, 0.0, 0.0]
    orientation: [0.0, 0.0, 0.0, 1.0]
  topic: /equirect/image
- name: pinhole
  model: pinhole
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, k1: -0.1, k2: 0.02, p1: 0.001, p2: -0.002, k3: 0.003}
  size: [1280, 960]
  rig_from_camera:
    position: [0.01, 0.0, 0.0]
    orientation: [0.0, 0.04997916927068, 0.0, 0.99875026039497]
  topic: /pinhole/image
  readout: 0.0
- name: rational
  model: rational
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, k1: -0.1, k2: 0.02, p1: 0.001, p2: -0.002, k3: 0.003, k4: 0.04, k5: 0.005, k6: 0.006}
  size: [1280, 960]
  rig_from_camera:
    position: [0.02, 0.0, 0.0]
    orientation: [0.0, 0.09983341664683, 0.0, 0.99500416527803]
  topic: /rational/image
  readout: 0.016
- name: kannala_brandt
  model: kannala_brandt
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, k1: 0.01, k2: -0.002, k3: 0.003, k4: -0.0004}
  size: [1280, 960]
  rig_from_camera:
    position: [0.03, 0.0, 0.0]
    orientation: [0.0, 0.1494381324736, 0.0, 0.98877107793604]
  topic: /kannala_brandt/image
  readout: 0.016
- name: fisheye62
  model: fisheye62
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, k1: 0.01, k2: -0.002, k3: 0.003, k4: -0.0004, k5: 5.0e-05, k6: -6.0e-05, p0: 0.001, p1: -0.002}
  size: [1280, 960]
  rig_from_camera:
    position: [0.04, 0.0, 0.0]
    orientation: [0.0, 0.19866933079506, 0.0, 0.98006657784124]
  topic: /fisheye62/image
  readout: 0.016
- name: eucm
  model: eucm
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, alpha: 0.6, beta: 1.1}
  size: [1280, 960]
  rig_from_camera:
    position: [0.05, 0.0, 0.0]
    orientation: [0.0, 0.24740395925452, 0.0, 0.96891242171064]
  topic: /eucm/image
  readout: 0.016
- name: double_sphere
  model: double_sphere
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, xi: -0.2, alpha: 0.6}
  size: [1280, 960]
  rig_from_camera:
    position: [0.06, 0.0, 0.0]
    orientation: [0.0, 0.29552020666134, 0.0, 0.95533648912561]
  topic: /double_sphere/image
  readout: 0.016
- name: unified
  model: unified
  parameters: {fx: 400.0, fy: 401.0, cx: 640.0, cy: 480.0, xi: 1.2, k1: -0.1, k2: 0.02, p1: 0.001, p2: -0.002, k3: 0.003}
  size: [1280, 960]
  rig_from_camera:
    position: [0.07, 0.0, 0.0]
    orientation: [0.0, 0.34289780745545, 0.0, 0.93937271284738]
  topic: /unified/image
  readout: 0.016
- name: ocam
  model: ocam
  parameters: {cx: 640.0, cy: 480.0, c: 1.001, d: 0.002, e: -0.003, a0: -400.0, a1: 0.0, a2: 0.0008, a3: 1.0e-08, a4: 0.0, a5: 0.0, a6: 0.0, a7: 0.0, a8: 0.0, a9: 0.0}
  size: [1280, 960]
  rig_from_camera:
    position: [0.08, 0.0, 0.0]
    orientation: [0.0, 0.38941834230865, 0.0, 0.92106099400289]
  topic: /ocam/image
  readout: 0.016
imu:
  rig_from_imu:
    position: [0.01, 0.02, 0.03]
    orientation: [0.1494381324736, 0.0, 0.0, 0.98877107793604]
  offset: -0.004
  noise: {gyro_density: 0.0002, accel_density: 0.002, gyro_walk: 2.0e-05, accel_walk: 0.0003}
  topic: /imu
