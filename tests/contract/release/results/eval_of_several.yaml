comparison.csv: [sequence, method, coverage, ate_rmse, ate_mean, rotation_mean_deg, rpe_rmse, scale, notes]
comparison.md: null
comparison.tex: null
runs/1-one/poses.csv: [stamp, x, y, z, qx, qy, qz, qw, error_x, error_y, error_z, position_error, rotation_error_deg]
runs/1-one/report.html: null
runs/1-one/score.json:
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
  reference_error: null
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
runs/2-two/poses.csv: [stamp, x, y, z, qx, qy, qz, qw, error_x, error_y, error_z, position_error, rotation_error_deg]
runs/2-two/report.html: null
runs/2-two/score.json:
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
  reference_error: null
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
score.json:
  format: number
  means: list
  protocol: text
  results:
    each:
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
      method: text
      pairing: text
      pairs: number
      protocol: text
      reference: {kind: text, lost: number, poses: number, source: text}
      reference_error: null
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
      sequence: text
      time_offset: number
      timed: bool
      warnings: list
