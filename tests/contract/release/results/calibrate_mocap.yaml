body_from_board.txt: '# format: 1, body_from_board: x y z qx qy qz qw'
mocap.json:
  board:
    body_from_board: {orientation: list, position: list}
    number: number
    sigma_position: number
    sigma_rotation_deg: number
  board_poses: null
  cameras:
    cam0:
      mount_from_camera: {orientation: list, position: list}
      reprojection_rms_px: number
      sightings: number
      sigma_position: number
      sigma_rotation_deg: number
  drift: number
  format: number
  mount_from_rig: {orientation: list, position: list}
  offset: number
  offset_sigma: number
  pnp_rms_px: number
  recording: text
  rejected: number
  reprojection_rms_px: number
  rig_poses: text
  sightings: number
  stages:
    each: {iterations: number, name: text, reprojection_rms_px: number}
  unpaired: number
  version: text
  warnings: list
mount_from_rig.txt: '# format: 1, mount_from_rig: x y z qx qy qz qw'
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
