boards/boards.pdf: null
boards/boards.yaml:
  boards:
    each: {border_bits: number, cols: number, count: number, dictionary: text, first_id: number, gap: number, kind: text,
      marker_size: number, rows: number}
  format: number
views/ahead.mp4: null
views/ahead.yaml:
  cameras:
    each:
      model: text
      name: text
      parameters: {cx: number, cy: number, fx: number, fy: number, k1: number, k2: number, k3: number, p1: number,
        p2: number}
      rig_from_camera: {orientation: list, position: list}
      size: list
  format: number
views/views.yaml:
  first_stamp: text
  format: number
  frames: number
  recording: text
  rig: text
  views:
    ahead:
      camera: text
      rig_from_view: {orientation: list, position: list}
      video: text
