handeye.json:
  at: number
  base_from_target: {orientation: list, position: list}
  confidence: number
  drift: null
  drift_sigma: null
  eye: text
  format: number
  hand: text
  hand_from_eye: {orientation: list, position: list}
  offset: number
  offset_sigma: number
  pairs: number
  residual_position_median: number
  residual_rotation_median_deg: number
  scale: number
  sigma_position: number
  sigma_rotation_deg: number
  warnings: list
reference.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
report.html: null
