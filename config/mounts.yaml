# NOMINAL, and not measured on any rig: a ZED X 15 cm under the 360 camera, facing as it does and tilted up by
# 15 degrees. Scores are wrong by as much as this is. Copy it, enter your calibration, and remove `nominal`.
format: 1
nominal: true
rig_from_frame:
  p365_zed_left:  # the optical frame of the left rectified image
    position: [-0.06, 0.15, 0.03]
    orientation: [0.1305261922, 0.0, 0.0, 0.9914448614]
