report.html: null
time.json:
  a: {kind: text, source: text}
  a_from_b: {orientation: list}
  at: number
  b: {kind: text, source: text}
  by: text
  confidence: number
  correlation: number
  drift: null
  drift_sigma: null
  format: number
  gyro_bias: list
  offset: number
  offset_sigma: number
  sigma_rotation_deg: number
  warnings: list
