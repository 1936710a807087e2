pcalib.txt: null
photometric.json:
  format: number
  response: {error_levels: number, levels: list}
  settings: {boards: text, camera: text, exposures: text, sweep: text, use: list, wall: text}
  version: text
  vignette: {coverage: number, darkest: number, error_levels: number, frames: number, sigma: number}
  warnings: list
report.html: null
vignette.png: null
