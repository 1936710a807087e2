# NOMINAL, and not measured on any camera: two equidistant lenses of 200 degrees, back to back and 30 mm apart,
# side by side in one image. Good for looking at views. Ground truth needs your camera's own calibration.
# In insta360_ros_driver's image, by its source, cam0 on the left is the back lens and both lie on their sides:
# the rig's x axis points down, y to the right and z backwards.
format: 1
cameras:
  - name: cam0
    model: kannala_brandt
    parameters: {fx: 550.0, fy: 550.0, cx: 959.5, cy: 959.5}
    size: [1920, 1920]
  - name: cam1
    model: kannala_brandt
    parameters: {fx: 550.0, fy: 550.0, cx: 959.5, cy: 959.5}
    size: [1920, 1920]
    rig_from_camera: {position: [0.0, 0.0, -0.03], orientation: [0.0, 1.0, 0.0, 0.0]}
