bag/bag.db3: null
bag/metadata.yaml: null
colmap/images/view00/N.jpg: null
colmap/images/view01/N.jpg: null
colmap/images/view02/N.jpg: null
colmap/images/view03/N.jpg: null
colmap/images/view04/N.jpg: null
colmap/images/view05/N.jpg: null
colmap/images/view06/N.jpg: null
colmap/images/view07/N.jpg: null
colmap/images/view08/N.jpg: null
colmap/images/view09/N.jpg: null
colmap/images/view10/N.jpg: null
colmap/images/view11/N.jpg: null
colmap/sparse/0/cameras.bin: null
colmap/sparse/0/frames.bin: null
colmap/sparse/0/images.bin: null
colmap/sparse/0/points3D.bin: null
colmap/sparse/0/rigs.bin: null
frames.csv: [stamp, status, source, boards, reprojection_px, sigma_position, sigma_rotation, cov_x_x, cov_x_y, cov_x_z,
  cov_x_rx, cov_x_ry, cov_x_rz, cov_y_y, cov_y_z, cov_y_rx, cov_y_ry, cov_y_rz, cov_z_z, cov_z_rx, cov_z_ry, cov_z_rz,
  cov_rx_rx, cov_rx_ry, cov_rx_rz, cov_ry_ry, cov_ry_rz, cov_rz_rz]
map.yaml:
  boards: {}
  format: number
  print_scale: number
  transform: text
points.ply: null
report.html: null
rig.yaml:
  cameras:
    each:
      model: text
      name: text
      parameters: {}
      rig_from_camera: {orientation: list, position: list}
      size: list
  format: number
summary.json:
  boards: number
  format: number
  frames: number
  imu: null
  keyframes: number
  left_out: {ambiguous: number, no_board: number, not_in_map: number, uncertain: number, unverified: number}
  loops: number
  origin_board: null
  path_length: number
  points: number
  posed: number
  rejected_loops: number
  rejected_sightings: number
  reprojection_mean_px: number
  reprojection_rms_px: number
  scale_from: list
  scale_sigma: null
  settings: {boards: null, camera: text, feature_model: null, imu: null, imu_calibration: null, imu_offset: null,
    mapper: text, masks: list, max_sigma: number, odometry: null, person_model: null, recording: text, retrieval_model: null,
    use: list, view_size: null, work: null}
  sightings: number
  sigma_position_max: number
  sigma_position_median: number
  sigma_rotation_median_deg: number
  sources: {boards: number, boards_imu: number, features: number, imu: number, motion_prior: number}
  unconnected_boards: list
  up_from: text
  variance_factor: number
  version: text
  warnings: list
trajectory.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
