markers.json:
  blunders:
    each: {from: text, line: number, measured: number, residual: number, to: text}
  distances:
    each: {from: text, line: number, measured: number, residual: number, to: text}
  format: number
  mirrored: bool
  points: {A: list, B: list, C: list, D: list, E: list, F: list}
  residual_rms: number
  sigmas: {A: number, B: number, C: number, D: number, E: number, F: number}
  undetermined: list
  warnings: list
report.html: null
