colmap/export.json: {entries: list, format: number, kind: text, source: text, warnings: list}
colmap/images/cam0_N.jpg: null
colmap/sparse/0/cameras.txt: null
colmap/sparse/0/images.txt: null
colmap/sparse/0/points3D.txt: null
euroc/export.json: {entries: list, format: number, kind: text, source: text, warnings: list}
euroc/mav0/cam0/data.csv: ['#timestamp [ns]', filename]
euroc/mav0/cam0/data/N.png: null
euroc/mav0/cam0/sensor.yaml:
  T_BS: {cols: number, data: list, rows: number}
  camera_model: text
  comment: text
  distortion_coefficients: list
  distortion_model: text
  intrinsics: list
  rate_hz: number
  resolution: list
  sensor_type: text
euroc/mav0/state_groundtruth_estimate0/data.csv: ['#timestamp [ns]', 'p_RS_R_x [m]', 'p_RS_R_y [m]', 'p_RS_R_z [m]',
  'q_RS_w []', 'q_RS_x []', 'q_RS_y []', 'q_RS_z []']
euroc/mav0/state_groundtruth_estimate0/sensor.yaml:
  T_BS: {cols: number, data: list, rows: number}
  sensor_type: text
kitti.txt: null
kitti_times.txt: null
nerfstudio/export.json: {entries: list, format: number, kind: text, source: text, warnings: list}
nerfstudio/images/cam0_N.jpg: null
nerfstudio/transforms.json:
  camera_model: text
  cx: number
  cy: number
  fl_x: number
  fl_y: number
  format: number
  frames:
    each: {file_path: text, transform_matrix: list}
  h: number
  k1: number
  k2: number
  p1: number
  p2: number
  w: number
princeton365/export.json: {entries: list, format: number, kind: text, source: text, warnings: list}
princeton365/princeton365.gt_camera_dist.npy: null
princeton365/princeton365.gt_camera_mtx.npy: null
princeton365/princeton365.gt_trajectory.txt: null
princeton365/princeton365.json: {experiment_id: text, format: number, height: number, stamps: list, width: number}
princeton365/princeton365.mp4: null
princeton365/princeton365.relative_transform.npy: null
princeton365/princeton365.user_camera_dist.npy: null
princeton365/princeton365.user_camera_mtx.npy: null
submission/gt.txt: null
tum.txt: '# format: 1, world_from_rig: stamp x y z qx qy qz qw'
