detections:
  boards.yaml:
    boards:
      each: {border_bits: number, cols: number, count: number, dictionary: text, first_id: number, gap: number,
        kind: text, marker_size: number, rows: number}
    format: number
  camera.yaml:
    cameras:
      each:
        model: text
        name: text
        parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
          p2: number}
        rig_from_camera: {orientation: list, position: list}
        size: list
    format: number
  detections.csv: [stamp, camera, marker, u0, v0, u1, v1, u2, v2, u3, v3]
  imu.csv: ['#timestamp [ns]', 'w_RS_S_x [rad s^-1]', 'w_RS_S_y [rad s^-1]', 'w_RS_S_z [rad s^-1]', 'a_RS_S_x [m
      s^-2]', 'a_RS_S_y [m s^-2]', 'a_RS_S_z [m s^-2]']
  truth.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
  truth_camera.yaml:
    cameras:
      each:
        model: text
        name: text
        parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
          p2: number}
        readout: number
        rig_from_camera: {orientation: list, position: list}
        size: list
    format: number
    imu:
      offset: number
      rig_from_imu: {orientation: list, position: list}
  truth_map.yaml:
    boards:
      each: {orientation: list, position: list}
    format: number
insv:
  boards.yaml:
    boards:
      each: {border_bits: number, cols: number, count: number, dictionary: text, first_id: number, gap: number,
        kind: text, marker_size: number, rows: number}
    format: number
  camera.yaml:
    cameras:
      each:
        model: text
        name: text
        parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
          p2: number, xi: number}
        rig_from_camera: {orientation: list, position: list}
        size: list
    format: number
  recording.insv: null
  truth.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
  truth_camera.yaml:
    cameras:
      each:
        model: text
        name: text
        parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
          p2: number, xi: number}
        readout: number
        rig_from_camera: {orientation: list, position: list}
        size: list
    format: number
    imu:
      offset: number
      rig_from_imu: {orientation: list, position: list}
  truth_map.yaml:
    boards:
      each: {orientation: list, position: list}
    format: number
