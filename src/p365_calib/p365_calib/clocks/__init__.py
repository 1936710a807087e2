"""`p365 calibrate time`: the offset between two clocks, from motion, flashes or sounds."""
