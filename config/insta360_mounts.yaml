# NOMINAL, and not measured on any rig: mounts.yaml for the sideways frame of insta360.yaml. The ZED X is 15 cm
# under the camera, faces as its front lens does, and is tilted up by 15 degrees.
format: 1
nominal: true
rig_from_frame:
  p365_zed_left:  # the optical frame of the left rectified image
    position: [0.15, -0.06, -0.06]
    orientation: [0.7010573846, 0.7010573846, -0.0922959556, -0.0922959556]
