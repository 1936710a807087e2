export/cam0_camera_info.yaml:
  camera_matrix: {cols: number, data: list, rows: number}
  camera_name: text
  distortion_coefficients: {cols: number, data: list, rows: number}
  distortion_model: text
  image_height: number
  image_width: number
  projection_matrix: {cols: number, data: list, rows: number}
  rectification_matrix: {cols: number, data: list, rows: number}
export/camchain.yaml:
  cam0: {camera_model: text, distortion_coeffs: list, distortion_model: text, intrinsics: list, resolution: list}
intrinsics.json:
  cameras:
    cam0:
      coverage: number
      field_deg: number
      held_out_rms_px: number
      model: text
      parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
        p2: number}
      reprojection_rms_px: number
      sigma_px: number
      sigmas: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number, p2: number}
      size: list
      views: number
  format: number
  settings: {boards: text, camera: text, chessboard: null, force: bool, image_size: null, model: null, recording: text,
    use: list}
  version: text
  warnings: list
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
