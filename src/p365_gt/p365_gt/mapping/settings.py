"""The thresholds of mapping. Importing this is cheap."""

import math
from dataclasses import dataclass

from p365_core.runtime.errors import InputError

# The user's name for each part of the calibration, and its block in the estimator's state.
HOLDABLE = {
    "lens": "lenses",
    "rig": "rig_from_camera",
    "readout": "readouts",
    "growth": "marker_growths",
    "aspect": "print_aspects",
    "warp": "board_warps",
    "ripple": "board_ripples",
}


@dataclass(frozen=True)
class MappingSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # A sighting's chi-square (6 DoF) against the estimate, divided by the variance factor.
    inlier_chi2: float = 40.0  # noise alone exceeds it once in two million sightings
    outlier_chi2: float = 600.0  # beyond it, this is not that board in that position
    ambiguity_chi2: float = 14.0  # two explanations closer than this, odds of 1000 to 1, are both possible
    min_outlier_px: float = 0.25  # RMS; a sighting that fits this well is kept, however sharp it is
    lone_marker_weight: float = 0.5  # as evidence, since its id may be misread

    # The noise of a point.
    min_sigma_px: float = 0.005  # so that a perfect synthetic image keeps a finite weight
    min_fallback_sigma_px: float = 0.5  # corners that stand in for a failed alignment are biased
    occluded_rms_px: float = 1.0  # corners that fit their own pose worse get a sigma of their own
    point_loss_sigmas: float = 5.0  # the loss on a point is quadratic for at least this many median sigmas
    shape_absorption: float = 2.0  # the poses absorb up to half of the variance of an error in shape

    # Whether the boards file describes the boards.
    min_marker_inlier_ratio: float = 0.65
    max_marker_scale_error: float = 0.1

    # The pose graph. A pose distance is in radians, or in metres per metre of viewing range.
    pairs_per_sighting: int = 4  # each is paired with this many of its frame's best
    edge_samples: int = 15  # pairs of sightings behind one median
    edge_inlier_distance: float = 0.15  # well above PnP noise, and below most planar-pose flips
    rough_sigma_rad: float = 0.002  # the extra noise allowed for a map straight from the pose graph
    rough_points: int = 12  # of each sighting, against such a map

    # Tracks of boards, by which two prints of one board are told apart.
    max_track_gap_s: float = 0.6
    track_speed_rad_per_s: float = 1.5  # how fast a board crosses the view
    track_drift_m_per_s: float = 0.02  # how fast a chain of tracks goes astray
    min_track_sightings: int = 3

    # New instances of a board, and boards that were moved.
    max_instances: int = 6  # ever made for one board; with more, it is being carried about
    min_evidence_frames: int = 3  # that make a second instance, or a conflict, real
    flip_sightings: int = 40  # that decide a board's flip
    new_instance_sightings: int = 200  # that place a new instance
    change_point_chi2: float = 9.0  # a board's mean chi-square that starts the search; noise gives 6
    change_point_window: int = 6  # sightings on each side, in which the step must be abrupt

    # A carried camera.
    typical_speed_m_per_s: float = 1.0
    typical_rate_rad_per_s: float = 0.7
    pose_jitter: float = 0.02  # m or rad between frames, however close in time
    max_speed_m_per_s: float = 4.0
    max_rate_rad_per_s: float = 10.0
    max_neighbour_gap_s: float = 0.25  # a neighbour this near can confirm a frame
    max_rotation_sigma_rad: float = math.radians(5)  # of a pose that is written out

    # What was measured on site, where its file states no sigma.
    distance_sigma_m: float = 0.002  # a tape
    survey_sigma_m: float = 0.005
    coplanarity_sigma_m: float = 0.0005  # paper on a floor
    print_scale_sigma: float = 0.01  # holds the scale where a survey is too small or too coarse to
    max_distance_scale_error: float = 0.25  # more is a wrong unit or marker size
    max_survey_scale_error: float = 0.15
    max_survey_size_error: float = 0.02  # between a marker's size in the survey and in the boards file

    # Control points.
    max_frame_sigma_rad: float = 0.1  # points that leave a body this free to rotate lie in a line
    max_anchor_sigma_rad: float = 0.01  # of a frame that is posed by its control points alone
    alignment_outlier_chi2: float = 16.0  # 3 DoF; noise exceeds it once in a thousand points
    pose_graph_drift: float = 0.02  # m per m
    lens_range_error: float = 0.005  # m per m: what the lens and the print scale may add
    blunder_chi2: float = 26.0  # 3 DoF; noise exceeds it once in 100,000 points
    max_blunder_ratio: float = 0.4
    max_survey_error: float = 0.05  # of the survey's radius; with more it does not describe this site

    # A rig whose calibration is refined: how far a factory calibration puts the cameras from their poses.
    extrinsics_sigma_rad: float = math.radians(1)
    extrinsics_sigma_m: float = 0.005

    # The bundle adjustment, and the checks on it.
    tolerance_chi2: float = 1e-3  # per sighting
    max_association_rounds: int = 16
    smoothing_sigma_m: float = 0.025  # on a surveyed site, a pose this uncertain needs its neighbours' help
    split_half_frames: int = 1000  # sampled


SETTINGS = MappingSettings()


def parse_parts(names: object) -> frozenset[str]:
    """The state's blocks for the values of `--hold`: names of parts, also joined by commas, or `all`."""
    listed = (
        [names] if isinstance(names, str) or not isinstance(names, list | tuple | set | frozenset) else names
    )
    words = {word.strip().lower() for each in listed for word in str(each).split(",")} - {""}
    if unknown := words - {*HOLDABLE, "all"}:
        cause = f"{min(unknown)!r} is no part of the calibration"
        raise InputError.at("--hold", cause, f"Give {', '.join(HOLDABLE)} or all.")
    return frozenset(block for name, block in HOLDABLE.items() if words & {name, "all"})
