boards: {blind_spans: list, frames: number, usable: number}
format: number
good: bool
problems: list
recording: text
streams:
  each: {clock_jumps: list, dropped: number, drops: list, first_stamp: text, jitter: number, messages: number, name: text,
    nominal_rate: number, rate: number}
