"""The priors and thresholds of self-calibration. Importing this is cheap."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CalibrationSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # How wrong a calibration typically is, unless its file says. A lens's are shares of its focal length.
    focal_sigma: float = 0.005
    # Sensors have square pixels, so a file's departure from that is its likely error, within these bounds.
    pixel_aspect_sigmas: tuple[float, float] = (0.0001, 0.004)
    centre_sigma: float = 0.005
    distortion_sigma: float = 0.001  # the RMS shift over the image by any one coefficient
    extrinsics_sigma_rad: float = math.radians(0.3)
    extrinsics_sigma_m: float = 0.001
    unknown_readout_sigma_s: float = 0.015  # sensors take from 5 to 30 ms
    given_readout_sigma_s: float = 0.001
    growth_sigma_px: float = 0.3  # blur and exposure move a detected corner in or out
    aspect_sigma: float = 0.002  # a printer's paper feed against its optics
    shear_sigma: float = 0.001  # paper that is fed at a slant
    warp_sigma: float = 0.003  # of the board's size: loose paper lifts by about a millimetre
    ripple_sigma: float = 0.001  # of the board's size: finer bends, and an uneven paper feed
    print_scale_sigma: float = 0.002  # of an office printer at 100 %
    stated_floor: float = 0.1  # the share of those added to what a file states, for terms that it held
    forced_scale: float = 30.0  # on the sigmas of what the user asks to refine
    prior_spread: float = 1.5  # the sigma of the logarithm of a factor on each of those, which the data set

    # Among more boards, poses rest on the boards' positions and their ripples average out.
    max_rippled_boards: int = 3

    # The sample of frames that is calibrated on.
    sample_sightings: int = 3000
    min_sample_frames: int = 100
    views_per_board: int = 4
    run_frames: int = 5  # consecutive frames in each view, where they give a rolling shutter's velocity
    folds: int = 6  # stretches of time, each held out in turn

    # A part is freed if it lowers the held-out chi-square by this much a sighting; noise alone gives 6.
    min_gain_chi2: float = 0.5
    tolerance_chi2: float = 0.01  # a sighting, at which a fit stops
    min_view_spread: float = 0.05  # of a board's position before the rig, over its distance
    max_inlier_change: float = 0.03  # a calibration that changes their number by more is repeated
    max_rounds: int = 2  # of calibrating and solving the map again


SETTINGS = CalibrationSettings()
