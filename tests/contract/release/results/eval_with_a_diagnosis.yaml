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
diagnoses:
  each: {kind: text, message: text}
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
