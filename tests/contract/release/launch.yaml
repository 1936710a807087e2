config: {fastdds.xml: null, insta360.yaml: null, mounts.yaml: null, p365.rviz: null, zed_x.yaml: null}
executables: {p365_capture/player_node: null, p365_capture/record_node: null, p365_capture/relay_node: null, p365_capture/sim_node: null,
  p365_capture/views_node: null, p365_eval/eval_node: null, p365_eval/stereo_odometry_node: null, p365_gt/gt_node: null}
launch arguments:
  replay.launch.py: {bag: (required), boards: (required), camera: '', distances: '', imu_calibration: '', imu_topic: '',
    localise_only: 'false', map: '', max_sigma: '', output: p365_gt, rate: '0', use: ''}
  rig.launch.py: {camera: '', colour: '', duration: '', loop: '', mounts: '', options: '', rate: '', record: '',
    record_svo: '', size: '', source: insta360, use: '', views: '', zed: auto, zed_config: ''}
  score.launch.py: {align: '', camera: '', camera_frame: '', camera_info_topic: '', depth: '', depth_topic: '',
    estimate: (required), estimate_frame: '', image_size: '', join_resets: '', output: p365_score, reference_frame: '',
    reference_topic: '', rviz: 'false', time_offset: ''}
