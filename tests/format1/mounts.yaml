format: 1
rig_from_frame:
  p365_zed_left:
    position: [-0.06, 0.15, 0.03]
    orientation: [0.12467473338522773, 0.0, 0.0, 0.992197667229329]
