alignment: {body_rotation_deg: number, kind: text, orientation: list, orientation_gap_deg: null, position: list,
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
penncosyvio: {ate_2d: number, ate_3d: number, ate_x: number, ate_y: number, ate_z: number, rpe_2d_percent: null,
  rpe_3d_percent: null, rpe_x_percent: null, rpe_y_percent: null, rpe_z_percent: null}
protocol: text
reference: {kind: text, lost: number, poses: number, source: text}
reference_error: null
rotation_max_deg: number
rotation_mean_deg: number
rotation_median_deg: number
rotation_rmse_deg: number
rotation_std_deg: number
rpe_delta: text
rpe_max: null
rpe_mean: null
rpe_median: null
rpe_pairs: number
rpe_rmse: null
rpe_rotation_max_deg: null
rpe_rotation_mean_deg: null
rpe_rotation_median_deg: null
rpe_rotation_rmse_deg: null
rpe_rotation_std_deg: null
rpe_std: null
scale: number
time_offset: number
timed: bool
warnings: list
