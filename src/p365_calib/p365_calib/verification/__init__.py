"""The independent check of a camera-to-mocap calibration (Lollypop, in Liu et al., arXiv 2604.22118)."""

DEFAULT_MAX_ERROR = 1.0  # px RMS: the paper's good calibrations reach 0.44, and its poor ones start at 1.76
