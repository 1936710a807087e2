# NOMINAL, and not measured on any camera: two upright equidistant lenses of 200 degrees, back to back and 30 mm
# apart, side by side in one image. Good for looking at views. Ground truth needs your camera's own calibration.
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
