batch.csv: [sequence, method, status, frames, posed, boards, path_length, reprojection_rms_px, sigma_position_median,
  coverage, ate_rmse, ate_mean, rotation_mean_deg, rpe_rmse, scale, warnings, error]
batch.json:
  counts: {done: number, failed: number, pending: number, unchanged: number}
  format: number
  manifest: text
  means:
    each: {ate_mean: number, ate_rmse: number, coverage: number, method: text, protocol: text, rotation_mean_deg: number,
      rpe_rmse: number, scale: number, sequences: number}
  sequences:
    each:
      gt:
        error: null
        folder: text
        status: text
        summary:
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
          settings: {boards: text, camera: text, closeup: null, closeup_camera: null, coplanar: list, distances: null,
            imu: null, imu_calibration: null, imu_offset: null, max_gap: null, max_sigma: number, readout: null,
            recording: text, refine_intrinsics: bool, saved_map: null, sensors: list, stamps: null, stamps_offset: number,
            survey: null, use: list}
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
      name: text
      scores:
        slam:
          error: null
          folder: text
          status: text
          summary:
            alignment: {body_rotation_deg: number, kind: text, orientation: list, orientation_gap_deg: number, position: list,
              rotation_deg: number}
            ate_max: number
            ate_mean: number
            ate_median: number
            ate_rmse: number
            ate_std: number
            camera: null
            coverage: number
            depth_median: null
            diagnoses: list
            estimate: {frozen: number, kind: text, lost: number, poses: number, source: text}
            estimate_frame: null
            format: number
            horizontal_only: bool
            lost_spans: list
            pairing: text
            pairs: number
            protocol: text
            reference: {kind: text, lost: number, poses: number, source: text}
            reference_error: {ate_share: number, iof: null, position_rms: number, rotation_rms_deg: number, rotation_share: number}
            rotation_max_deg: number
            rotation_mean_deg: number
            rotation_median_deg: number
            rotation_rmse_deg: number
            rotation_std_deg: number
            rpe_delta: text
            rpe_max: number
            rpe_mean: number
            rpe_median: number
            rpe_pairs: number
            rpe_rmse: number
            rpe_rotation_max_deg: number
            rpe_rotation_mean_deg: number
            rpe_rotation_median_deg: number
            rpe_rotation_rmse_deg: number
            rpe_rotation_std_deg: number
            rpe_std: number
            scale: number
            time_offset: number
            timed: bool
            warnings: list
  version: text
eval/walk/slam/poses.csv: [stamp, x, y, z, qx, qy, qz, qw, error_x, error_y, error_z, position_error, rotation_error_deg,
  reference_sigma]
eval/walk/slam/report.html: null
eval/walk/slam/score.json:
  alignment: {body_rotation_deg: number, kind: text, orientation: list, orientation_gap_deg: number, position: list,
    rotation_deg: number}
  ate_max: number
  ate_mean: number
  ate_median: number
  ate_rmse: number
  ate_std: number
  camera: null
  coverage: number
  depth_median: null
  diagnoses: list
  estimate: {frozen: number, kind: text, lost: number, poses: number, source: text}
  estimate_frame: null
  format: number
  horizontal_only: bool
  lost_spans: list
  pairing: text
  pairs: number
  protocol: text
  reference: {kind: text, lost: number, poses: number, source: text}
  reference_error: {ate_share: number, iof: null, position_rms: number, rotation_rms_deg: number, rotation_share: number}
  rotation_max_deg: number
  rotation_mean_deg: number
  rotation_median_deg: number
  rotation_rmse_deg: number
  rotation_std_deg: number
  rpe_delta: text
  rpe_max: number
  rpe_mean: number
  rpe_median: number
  rpe_pairs: number
  rpe_rmse: number
  rpe_rotation_max_deg: number
  rpe_rotation_mean_deg: number
  rpe_rotation_median_deg: number
  rpe_rotation_rmse_deg: number
  rpe_rotation_std_deg: number
  rpe_std: number
  scale: number
  time_offset: number
  timed: bool
  warnings: list
gt/walk/bag/bag.db3: null
gt/walk/bag/metadata.yaml: null
gt/walk/frames.csv: [stamp, status, source, boards, reprojection_px, sigma_position, sigma_rotation, cov_x_x, cov_x_y,
  cov_x_z, cov_x_rx, cov_x_ry, cov_x_rz, cov_y_y, cov_y_z, cov_y_rx, cov_y_ry, cov_y_rz, cov_z_z, cov_z_rx, cov_z_ry,
  cov_z_rz, cov_rx_rx, cov_rx_ry, cov_rx_rz, cov_ry_ry, cov_ry_rz, cov_rz_rz]
gt/walk/map.yaml:
  boards:
    each: {covariance: list, orientation: list, position: list, sightings: number}
  format: number
  print_scale: number
  transform: text
gt/walk/report.html: null
gt/walk/rig.yaml:
  cameras:
    each:
      model: text
      name: text
      parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
        p2: number}
      rig_from_camera: {orientation: list, position: list}
      size: list
  format: number
gt/walk/summary.json:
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
gt/walk/trajectory.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
report.html: null
