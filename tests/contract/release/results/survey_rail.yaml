{deviation_max: number, deviation_rms: number, direction: list, format: number, lateral_peak_to_peak: number, length: number,
  poses: number, rotation_rms_deg: number, vertical_peak_to_peak: number}
