boards:
  blind_spans:
    each: {first_frame: number, last_frame: number, start: number, stop: number}
  frames: number
  usable: number
format: number
good: bool
problems: list
recording: text
streams:
  each:
    clock_jumps:
      each: {start: number, stop: number}
    dropped: number
    drops:
      each: {lost: number, start: number, stop: number}
    first_stamp: text
    jitter: number
    messages: number
    name: text
    nominal_rate: number
    rate: number
