report.html: null
verification.json:
  calibration_rms_px: number
  cameras:
    cam0: {error_median_px: number, error_rms: number, error_rms_px: number, passed: bool, sightings: number}
  drift: number
  error_median_px: number
  error_rms: number
  error_rms_px: number
  failures: list
  format: number
  history:
    each: {error_rms: number, error_rms_px: number, passed: bool, recording: text}
  left_out: number
  max_error_px: number
  mount_from_rig: {orientation: list, position: list}
  offset: number
  passed: bool
  recording: text
  sightings: number
  version: text
  warnings: list
