report.html: null
rig.json:
  cameras:
    cam0:
      drift: number
      offset: number
      offset_sigma: number
      reprojection_rms_px: number
      rig_from_camera: {orientation: list, position: list}
      sightings: number
      sigma_position: number
      sigma_rotation_deg: number
      solved: bool
    cam1:
      drift: number
      offset: number
      offset_sigma: number
      reprojection_rms_px: number
      rig_from_camera: {orientation: list, position: list}
      sightings: number
      sigma_position: number
      sigma_rotation_deg: number
      solved: bool
  format: number
  settings:
    boards: text
    ruler: null
    saved_map: null
    sources:
      each: {camera: text, offset: null, recording: text, use: list}
  version: text
  warnings: list
rig.yaml:
  cameras:
    each:
      model: text
      name: text
      parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, k4: number}
      rig_from_camera: {orientation: list, position: list}
      size: list
  format: number
