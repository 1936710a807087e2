bag/bag.db3: null
bag/metadata.yaml: null
frames.csv: [stamp, status, source, boards, reprojection_px, sigma_position, sigma_rotation, cov_x_x, cov_x_y, cov_x_z,
  cov_x_rx, cov_x_ry, cov_x_rz, cov_y_y, cov_y_z, cov_y_rx, cov_y_ry, cov_y_rz, cov_z_z, cov_z_rx, cov_z_ry, cov_z_rz,
  cov_rx_rx, cov_rx_ry, cov_rx_rz, cov_ry_ry, cov_ry_rz, cov_rz_rz]
map.yaml:
  boards:
    each: {covariance: list, orientation: list, position: list, sightings: number}
  format: number
  print_scale: number
  transform: text
report.html: null
rig.yaml:
  cameras:
    each:
      model: text
      name: text
      parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
        p2: number}
      rig_from_camera: {orientation: list, position: list}
      size: list
  format: number
summary.json:
  boards: number
  distances: list
  doubtful_boards: list
  duplicated_boards: list
  format: number
  frames: number
  halves: {frames: number, position_expected: number, position_rms: number, rotation_rms_deg: number}
  imu: null
  left_out: {ambiguous: number, no_board: number, not_in_map: number, uncertain: number, unverified: number}
  lens_shift: number
  misread_markers: number
  moved_boards: list
  origin_board: number
  path_length: number
  posed: number
  print_scale: number
  print_scale_sigma: null
  readout: {}
  rejected_sightings: number
  reprojection_rms_px: number
  settings: {boards: text, camera: text, closeup: null, closeup_camera: null, coplanar: list, distances: null, imu: null,
    imu_calibration: null, imu_offset: null, max_gap: null, max_sigma: number, readout: null, recording: text, refine_intrinsics: bool,
    saved_map: null, sensors: list, stamps: null, stamps_offset: number, survey: null, use: list}
  sightings: number
  sigma_position_max: number
  sigma_position_median: number
  sigma_rotation_median_deg: number
  sources: {boards: number, boards_imu: number, features: number, imu: number, motion_prior: number}
  survey: null
  unconnected_boards: list
  variance_factor: number
  version: text
  warnings: list
trajectory.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
