difficulty.json:
  camera: null
  duration: number
  format: number
  frames: number
  image_size: list
  median: {peak: number, peak_time: number, typical: number}
  p90: {peak: number, peak_time: number, typical: number}
  recording: text
  unmeasured: number
flow.csv: [stamp, time, median, p90]
report.html: null
