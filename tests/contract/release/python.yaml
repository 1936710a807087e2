p365_capture.Frame: null
p365_capture.open_recording:
  keywords: {}
  positional: [path, rig=None, cameras=(), colour=False]
  required: path
p365_core.Camera:
  keywords: {}
  positional: [name, lens, rig_from_camera=<factory>, topic=None, readout=None]
  required: lens name
p365_core.InputError:
  bases: {Exception: null, P365Error: null}
p365_core.Lens:
  keywords: {}
  positional: [model, parameters=(), size=None]
  required: model
p365_core.Lens.parameter_jacobian:
  keywords: {}
  positional: [self, points]
  required: points self
p365_core.Lens.point_jacobian:
  keywords: {}
  positional: [self, points]
  required: points self
p365_core.Lens.project:
  keywords: {}
  positional: [self, points]
  required: points self
p365_core.Lens.resized:
  keywords: {}
  positional: [self, size]
  required: self size
p365_core.Lens.unproject:
  keywords: {}
  positional: [self, pixels]
  required: pixels self
p365_core.P365Error:
  bases: {Exception: null}
p365_core.Rig:
  keywords: {}
  positional: [cameras, imu=None]
  required: cameras
p365_core.Rig.single:
  keywords: {}
  positional: [lens]
  required: lens
p365_core.Trajectory:
  keywords: {}
  positional: [stamps, world_from_body, covariances=None]
  required: stamps world_from_body
p365_core.UnsolvableError:
  bases: {Exception: null, P365Error: null}
p365_core.load_rig:
  keywords: {}
  positional: [source, image_size=None, unplaced=False]
  required: source
p365_eval.Score: null
p365_eval.evaluate:
  keywords: {align: None, camera: None, camera_frame: None, depth: None, depth_unit: None, estimate_frame: None,
    image_size: None, output: None, protocol: '''default''', rpe_delta: None, time_offset: '0.0'}
  positional: [reference, estimate]
  required: estimate reference
p365_gt.BoardMap: null
p365_gt.GroundTruth: null
p365_gt.MappedBoard: null
p365_gt.ground_truth:
  keywords: {boards: required, camera: None, closeup: None, closeup_camera: None, coplanar: (), distances: None,
    imu: None, imu_calibration: None, imu_offset: None, max_gap: None, max_sigma: '0.05', output: None, readout: None,
    refine_intrinsics: 'False', saved_map: None, sensors: (), stamps: None, stamps_offset: '0.0', survey: None,
    use: ()}
  positional: [recording]
  required: boards recording
p365_gt.load_map:
  keywords: {}
  positional: [path]
  required: path
