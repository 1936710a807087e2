"""The thresholds of the site's tools. A field's unit ends its name; the others are counts or ratios."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FloorMarkerSettings:
    """For `p365 survey markers` and `crossings`."""

    # The losses.
    default_sigma_m: float = 0.002  # a hand-held laser meter
    blunder_sigmas: float = 4.5  # once in 150,000 distances by chance
    l1_limit_sigmas: float = 10.0  # beyond this, an error pulls less than under L1
    l1_rounding_sigmas: float = 0.3  # the corner of the absolute value is rounded over this width

    # The search for the best map.
    ambiguity_chi2: float = 14.0  # odds of 1000 to 1; explanations that are closer are both possible
    distinct_sigmas: float = 10.0  # positions or lengths that differ by more are not the same
    trilateration_slack: float = 3.0  # on a distance's sigma, since a placed neighbour is uncertain too
    noise_attempts: int = 6  # before the noise is first estimated
    max_attempts: int = 120
    min_ties: int = 6  # attempts that must equal the best,
    min_ties_if_guessed: int = 16  # or if each of them had to guess
    min_freedom: int = 6  # with fewer redundant distances, noise cannot be told from a blunder
    min_rough_noise_factor: float = 2.0  # a smaller excess is left to the chi-square test
    noise_tolerance: float = 0.1  # the relative change at which the noise estimate has converged

    # What is refused, left out or warned of.
    max_noise_share: float = 0.02  # of the median distance; with more noise, no flat map fits
    max_blunder_share: float = 0.25  # of the distances; likewise
    max_sigma_share: float = 0.05  # of the site's size; a less certain length is undetermined
    min_redundancy: float = 0.01  # below this, the other distances cannot check one
    max_noise_factor: float = 1.5  # the scatter over the stated sigma
    max_dilution: float = 5.0  # a marker's sigma over a distance's
    off_axis_share: float = 0.05  # of the site's size, for the marker that fixes the sign of y
    mirror_margin_rad: float = 0.5  # by which the mirror image must have smaller kinks to be suggested
    min_speed_m_s: float = 0.1  # a slower walk suggests that times are frame numbers
    max_speed_m_s: float = 4.0  # a faster step suggests a wrong name or time


@dataclass(frozen=True)
class RailSettings:
    """For `p365 survey rail`."""

    min_length_m: float = 0.01  # over less, the camera stands still
    max_deviation_share: float = 0.1  # of the length; with more, the path is no rail
    upright_deg: float = 10.0  # within this of vertical, a rail has no level side


@dataclass(frozen=True)
class FloorplanSettings:
    """For `p365 floorplan`. Evidence is a log-likelihood ratio against clutter."""

    # Reading the inputs.
    outline_smoothing_px: float = 2.0  # turns the pixel stairs of a slanted wall into its direction
    min_room_width_m: float = 0.6  # in a mostly black plan, thinner white parts are walls
    max_tilt_deg: float = 3.0  # below this, the cloud's z is believed and not the anchor's

    # Choosing wall points.
    band_m: float = 1.0  # below and above the camera
    layer_m: float = 0.05  # the bins in which floors and ceilings are sought
    neighbours: int = 8  # in plan, among which a wall point finds others above and below it
    min_rise_m: float = 0.15  # among those, apart from the highest and the lowest
    min_vote_share: float = 0.6  # of the images that see a point
    min_points: int = 30
    min_shape_share: float = 0.02  # if the shape test keeps fewer, walls passed for a floor
    max_retry_share: float = 0.7  # if it keeps more, trying all the points would change nothing

    # The search, and how wrong the start may be.
    max_shift_m: float = 3.0
    max_yaw_deg: float = 5.0
    max_scale_error: float = 0.02
    min_cell_m: float = 0.08  # of the coarse search
    min_fine_cell_m: float = 0.03
    wall_thickness_m: float = 0.45  # the reach of the fine search
    min_peak_share: float = 0.7  # of the highest correlation, for a peak to be refined
    min_candidate_share: float = 0.75  # of the best evidence, for a candidate to get the fine search
    finalist_share: float = 0.05  # of the best evidence, within which one is refined on all points
    min_wider_gain: float = 1.2  # in evidence, for a fit beyond the limits to be preferred

    # The likelihood and its maximisation.
    max_noise_m: float = 0.12
    scale_sigma: float = 0.01  # a weak prior, without which one corner would let the cloud shrink into it
    tolerance: float = 0.02  # of the noise: the step at which ICP stops

    # Judging the result.
    min_wall_share: float = 0.3  # of the points; with fewer on walls, the fit is refused
    good_wall_share: float = 0.6  # with fewer, the search is widened and the user warned
    min_evidence: float = 30.0  # the best placement of pure clutter stays below this
    tie_evidence: float = 12.0  # about three points',
    tie_evidence_per_point: float = 0.01  # or one point in 400, which a piece of furniture can supply
    tie_share: float = 0.03  # of the best: a repeat of the same rooms differs by how walls are drawn
    distinct_m: float = 0.06  # RMS between two placements
    probe_m: float = 0.25  # the trial move that tests whether the walls fix a direction
    min_probe_share: float = 0.7  # of the evidence; a probe that keeps less is not refined
    max_sigma_m: float = 0.01  # a larger uncertainty is warned of


FLOOR_MARKERS, RAIL, FLOORPLAN = FloorMarkerSettings(), RailSettings(), FloorplanSettings()
