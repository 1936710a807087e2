# What the manual of release 0.1.0 (commit 2cb22bf) states, by benchmark and row, in each row's unit.
# The report prints these beside today's. They are ratios, errors and memory, which vary little between
# machines. For times, run `against_release`.
gt_speed:
  p365 gt / decoding and detectMarkers: 0.53
  p365 gt / decoding alone: 3.0
  cores in use (CPU / wall): 1.23
  peak memory: 0.34
gt_scale:
  36,000 / 3,600 frames, wall: 8.8  # 149 s over 17 s
  "36,000 frames: peak memory": 1.66
gt_motion:
  "readout ignored: position RMS": 2.7
  "readout ignored: rotation RMS": 0.24
  "readout estimated: position RMS": 0.064
  "readout estimated: rotation RMS": 0.0029
  error of the readout: 0.01
  "IMU and readout, 9,000 frames: peak memory": 1.5
  9,000 / 900 frames, CPU: 7.6
reconstruct:
  "theta-flat: photos in one model": 11
  "theta-flat: mean reprojection error": 0.90
  "loop: frames posed": 327
  "loop: position RMS": 0.80
  "loop: errors inside 3 sigma": 100
  "loop without boards: scale error": 0.07
  "loop without boards: position RMS": 4.6
  "loop without boards: errors inside 3 sigma": 100
  "loop: peak memory": 1.3
reconstruct_scale:
  "long: position RMS": 27
  "long: errors inside 3 sigma": 100
  long / short, CPU: 10.2
  "short: peak memory": 0.47
  "long: peak memory": 0.93
  long / short, memory: 2.0
survey_tags:
  Frames posed: 2885
  Position error with no fit, RMS: 9.2
  Position error with no fit, worst: 52
  Errors inside 3 sigma: 99.9
  Mean chi-square (3 if exact): 2.2
survey_markers:
  Worst marker, median survey: 2.4
  Worst marker of all: 3.6
calibrate_rig:
  clock offset: 0.012
mocap:
  "joint: board residual": 0.24
  "joint: verification": 0.21
eval_flow:
  default / released scorer: 0.32  # 38 ms over 12 s
  princeton365 / released scorer: 0.33  # 39 ms over 12 s
eval_speed:
  p365 eval / evo_ape: 0.61  # 0.62 s over 1.02 s
eval_scale:
  peak memory for the hour: 0.50
eval_node:
  update after an hour, against the first minute: 1.37  # 86 ms over 63 ms
gt_node:
  last minute / first minute: 0.16  # 4.9 ms over 30 ms
insv:
  ".insv: position RMS": 0.081
  ".insv: mean rotation error": 0.0036
floorplan:
  "whole floors: median error of 54": 0.13
  "whole floors: largest without a warning": 0.41
  "  peak memory": 0.37
