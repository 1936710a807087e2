p365 batch:
  arguments: [text]
  options: {--chunk: integer = 3600, --json: switch = False, --output: text, --scheduler: text, --workers: integer,
    -o: text}
  required: --output
p365 boards:
  arguments: [optional text]
  options: {--only: text, --output: text, --paper: text = a4, --verification: switch = False, -o: text}
  required: --output
p365 calibrate handeye:
  arguments: [text, text]
  options: {--json: switch = False, --offset: number, --output: text, -o: text}
  required: ''
p365 calibrate intrinsics:
  arguments: [text]
  options: {--boards: text, --camera: text, --chessboard: text, --force: switch = False, --image-size: text, --json: switch
      = False, --model: text, --output: text, --use: repeatable text, -o: text}
  required: --output
p365 calibrate mocap:
  arguments: [text]
  options: {--board-poses: text, --boards: text, --body-from-board: text, --camera: text, --json: switch = False,
    --offset: number, --output: text, --refine-intrinsics: switch = False, --rig-poses: text, --use: repeatable
      text, -o: text}
  required: --boards --output
p365 calibrate photometric:
  arguments: [text]
  options: {--boards: text, --camera: text, --exposures: text, --json: switch = False, --output: text, --use: repeatable
      text, --wall: text, -o: text}
  required: --output
p365 calibrate rig:
  arguments: [repeatable text]
  options: {--boards: text, --camera: repeatable text, --json: switch = False, --map: text, --offset: repeatable
      text, --output: text, --ruler: text, --use: repeatable text, -o: text}
  required: --boards --output
p365 calibrate time:
  arguments: [text, text]
  choices:
    --by: {audio: null, flash: null, motion: null}
  options: {--by: text = motion, --camera: repeatable text, --json: switch = False, --output: text, --use: repeatable
      text, --write-rig: text, -o: text}
  required: ''
p365 check:
  arguments: [text]
  options: {--boards: text, --camera: text, --json: switch = False, --use: repeatable text}
  required: ''
p365 difficulty:
  arguments: [text]
  options: {--fps: number, --json: switch = False, --output: text, --use: 'text = ', -o: text}
  required: ''
p365 eval:
  arguments: [text, repeatable text]
  options: {--align: text, --camera: text, --camera-frame: text, --depth: text, --depth-unit: text, --estimate-frame: text,
    --image-size: text, --json: switch = False, --output: text, --protocol: text = default, --rpe-delta: text, --time-offset: text,
    -o: text}
  required: ''
p365 export:
  arguments: [text]
  options: {--camera: text, --depth: text, --depth-unit: text, --every: integer = 1, --format: text, --frame: text,
    --images: switch, --no-images: switch, --output: text, --recording: text, --use: repeatable text, --view: repeatable
      text, -o: text}
  required: --format --output
p365 floorplan:
  arguments: [text, text]
  options: {--anchor: text, --band: text, --json: switch = False, --labels: text, --output: text, --resolution: number,
    --search: number = 3.0, --trajectory: text, --wall-model: text, -o: text}
  required: --resolution
p365 gt:
  arguments: [text]
  options: {--boards: text, --camera: text, --closeup: text, --closeup-camera: text, --coplanar: repeatable text,
    --distances: text, --imu: text, --imu-calibration: text, --imu-offset: number, --json: switch = False, --map: text,
    --max-gap: number, --max-sigma: number = 0.05, --output: text, --readout: number, --refine-intrinsics: switch
      = False, --sensor: repeatable text, --stamps: text, --stamps-offset: number = 0.0, --survey: text, --use: repeatable
      text, -o: text}
  required: --boards --output
p365 reconstruct:
  arguments: [text]
  choices:
    --mapper: {global: null, incremental: null}
  options: {--boards: text, --camera: text, --feature-model: text, --imu: text, --imu-calibration: text, --imu-offset: number,
    --json: switch = False, --mapper: text, --mask: repeatable text, --max-sigma: number = 0.05, --odometry: text,
    --output: text, --person-model: text, --retrieval-model: text, --use: repeatable text, --view-size: integer,
    --work: text, -o: text}
  required: --output
p365 simulate:
  arguments: []
  options: {--boards: text, --camera: text = equirect, --count: integer, --crf: integer = 17, --detections: switch
      = False, --duration: number = 2.0, --exposure: text = 1/500, --fps: number = 60.0, --imu: switch = False,
    --noise: number, --output: text, --readout: text, --seed: integer = 0, --size: text, -o: text}
  required: --output
p365 survey crossings:
  arguments: [text, text]
  options: {--json: switch = False, --output: text, --rate: number, --snap: text = 0, --table-snap: text = 0, -o: text}
  required: --output
p365 survey markers:
  arguments: [text]
  options: {--json: switch = False, --mirror: switch = False, --output: text, --templates: text, -o: text}
  required: ''
p365 survey rail:
  arguments: [text]
  options: {--json: switch = False, --start: number, --stop: number}
  required: ''
p365 verify:
  arguments: [text]
  options: {--boards: text, --calibration: text, --json: switch = False, --max-error: number = 1.0, --offset: number,
    --output: text, --previous: text, --rig-poses: text, --target-poses: text, --use: repeatable text, -o: text}
  required: --calibration --target-poses
p365 views:
  arguments: [text]
  options: {--camera: text, --output: text, --use: repeatable text, --view: repeatable text, -o: text}
  required: --output
