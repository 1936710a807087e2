floorplan.json:
  ambiguity: null
  format: number
  noise: number
  on_walls: number
  plan_from_cloud: list
  points: number
  scale: number
  sigma: number
  translation: list
  undetermined:
    each: {step: list, what: text}
  wall_points: number
  walls_by: text
  warnings: list
  yaw: number
overlay.png: null
points.ply: null
trajectory.txt: '# format: 1, plan_from_rig: stamp x y z qx qy qz qw'
