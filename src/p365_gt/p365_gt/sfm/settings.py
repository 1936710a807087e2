"""The options of `p365 reconstruct`, and its tuning. Importing this is cheap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA, check_max_sigma

MIN_VIEW_SIZE_PX, MAX_VIEW_SIZE_PX = 128, 4096


class Mapper(str, Enum):
    """COLMAP's two ways to the first poses."""

    GLOBAL = "global"
    INCREMENTAL = "incremental"


@dataclass(frozen=True)
class ReconstructionOptions:
    """The user's choices: a field for each flag, as docs/reconstruct.md describes them."""

    use: Sequence[str] = ()
    boards: AnyPath | None = None
    saved_map: AnyPath | None = None
    distances: AnyPath | None = None
    survey: AnyPath | None = None
    imu: AnyPath | None = None
    imu_calibration: AnyPath | None = None
    imu_offset: float | None = None
    odometry: AnyPath | None = None
    mapper: Mapper | None = None
    masks: Sequence[AnyPath] = ()
    view_size: int | None = None
    feature_model: str | None = None
    retrieval_model: str | None = None
    person_model: str | None = None
    max_sigma: float = DEFAULT_MAX_SIGMA
    work: AnyPath | None = None

    def __post_init__(self) -> None:
        check_max_sigma(self.max_sigma)
        if self.view_size is not None and not MIN_VIEW_SIZE_PX <= self.view_size <= MAX_VIEW_SIZE_PX:
            fix = f"Choose from {MIN_VIEW_SIZE_PX} to {MAX_VIEW_SIZE_PX} pixels."
            raise InputError.at("--view-size", f"{self.view_size} is out of range", fix)
        if self.mapper is not None and self.odometry is not None:
            raise InputError.at("--mapper", "--odometry takes the mapper's place", "Give one of the two.")
        for flag, path in {
            "--map": self.saved_map,
            "--distances": self.distances,
            "--survey": self.survey,
        }.items():
            if path is not None and self.boards is None:
                raise InputError.at(
                    flag, "it refers to boards, and none are given", "Add --boards BOARDS.yaml."
                )

    @property
    def input_files(self) -> list[AnyPath | None]:
        """The files that are read, which the result must not replace."""
        site = self.boards, self.saved_map, self.distances, self.survey
        return [*site, self.imu, self.imu_calibration, self.odometry, *self.masks]


@dataclass(frozen=True)
class SfmSettings:
    """The reconstruction's thresholds. Pixels are those of a pinhole view unless stated."""

    # Views
    view_size_px: int = 512  # the largest default side; the cost of SIFT and matching grows with the area
    max_incidence_rad: float = math.radians(95)  # further off its axis, a dual fisheye's lens is dark
    feather_rad: float = math.radians(2)  # a lens fades out over this, so that the blend draws no edge

    # The operator mask. Its pixels are those of a coarse copy of the camera's image.
    mask_px_per_rad: float = 60  # so coarse that an operator who sways still stands still
    mask_samples: int = 32  # between this many frames and twice as many are kept
    min_mask_samples: int = 6  # fewer cannot separate the operator from the scene
    min_frame_change_grey: float = 3.0  # mean difference below which the camera has not moved
    max_static_change: float = 0.2  # of the median pixel's standard deviation over time
    min_gradient_coherence: float = 0.75  # length of the mean gradient over the mean length
    min_gradient_grey_per_px: float = 0.2  # fainter gradients are noise
    max_masked_fraction: float = 0.6  # more means an inverted mask, or a camera that never moved
    mask_radii_px: tuple[int, int, int] = (2, 5, 3)  # of specks removed, gaps closed and the margin added
    person_margin: float = 0.03  # of a view's side, since a detector's outline is inexact

    # Learned models
    max_learned_keypoints: int = 2048  # per view; bounds the cost of matching
    min_person_score: float = 0.5  # a detector's confidence

    # SIFT
    max_features_per_view: int = 1000  # bounds the cost of matching
    min_sift_contrast: float = 0.004  # below COLMAP's default, for dim interiors
    max_descriptor_ratio: float = 0.8  # Lowe's ratio test, as in COLMAP
    max_descriptor_angle_rad: float = 0.7  # as in COLMAP

    # KLT tracking and keyframe selection
    max_tracks: int = 700  # bounds the cost of each frame
    min_tracks: int = 40  # fewer cannot measure parallax
    max_round_trip_px: float = 0.7  # forward-backward error, in the tracked image
    min_surviving_fraction: float = 0.4  # the next keyframe must still share tracks with the last
    keyframe_parallax_rad: float = math.radians(9)  # median; enough to triangulate well
    keyframe_rotation_rad: float = math.radians(25)  # beyond it, KLT patches deform too much
    slow_parallax_rad: float = math.radians(1.5)  # enough for photos, or after `slow_interval_s`
    slow_interval_s: float = 1.0  # keeps IMU preintegration short on a slow walk
    max_interval_s: float = 10.0  # a rig at rest still gets keyframes
    blind_interval_s: float = 0.095  # with nothing to track, look again about ten times a second

    # Loop retrieval
    vocabulary_words: int = 32  # VLAD needs few
    loop_candidates: int = 2  # per keyframe; each costs a matching
    min_loop_similarity: float = 0.03  # cosine between mean-centred descriptors
    min_loop_interval_s: float = 3.0  # anything nearer is a neighbour, and no loop
    min_loop_keyframes: int = 8  # the same, for a slow walk
    loop_view_pairs: int = 36  # of 144: three for each view

    # Matching
    neighbours: int = 3  # earlier keyframes that each is matched with
    min_neighbour_features: int = 50  # a dark or blurred keyframe does not count as one of them
    max_epipolar_error_px: float = 2.0  # allows for an uncorrected rolling shutter
    min_inliers: int = 25  # of a pair of keyframes; fewer can agree by chance
    min_inlier_fraction: float = 0.25  # bounds RANSAC's trials
    pure_rotation_fraction: float = 0.7  # if a rotation explains more, the essential matrix is degenerate

    # COLMAP's first model
    min_keyframes: int = 3  # fewer are no map
    min_view_matches: int = 3  # between two views; few, since the rig as a whole has been verified
    min_bridging_loops: int = 3  # to join two parts of a walk that no neighbours join
    tracks_per_view: int = 12  # for the first poses; all tracks are triangulated afterwards
    max_mapper_error_px: float = 6.0  # COLMAP has one centre for both lenses, and a global shutter
    gravity_window_s: float = 2.0  # a Gaussian's sigma, over which a walker's acceleration averages out
    min_gravity_impulse_m_s: float = 20.0  # two fifths of a whole window's; less is too short to average
    max_gyro_error_rad: float = math.radians(0.7)  # median, between keyframes; more is a wrong mounting

    # Feature observations
    median_depth: float = 3.0  # a model without a scale is made about the size of a room in metres
    # A feature's centre slides with the viewpoint, and its neighbours' slide with it, so this many
    # observations count as one independent one. The figure is set on simulated walks.
    correlation_factor: float = 4.0
    feature_loss_sigmas: float = 2.5  # the scale of the Cauchy loss
    feature_outlier_sigmas: float = 6.0  # observations beyond it are dropped
    size_classes: int = 8  # noise is estimated by feature size, in at most this many classes
    min_class_observations: int = 200  # for a steady median
    min_keyframe_observations: int = 15  # a keyframe with fewer loses its pose
    min_triangulation_rad: float = math.radians(0.5)  # RMS of a point's rays about their mean

    # Bundle adjustment
    tolerance_per_observation: float = 3e-4  # of chi-square: a smaller decrease ends the adjustment
    max_screenings: int = 10  # of a survey's points; each costs an adjustment
    max_iterations: int = 25  # bounds the cost of an adjustment that converges slowly
    baseline_sigma: float = 0.05  # a fraction: the lenses are too close together to give the scale
    free_baseline_sigma: float = 10.0  # in a model without a scale, the baseline must follow the model
    off_baseline_sigma_m: float = 1e-5  # holds a lens on the line of its baseline

    # Localisation of the frames between keyframes
    min_frame_points: int = 12  # a frame with fewer live tracks gets no pose
    min_verified_tracks: int = 48  # with this many that reach the next keyframe, the others are dropped
    max_track_drift_px: float = 3.0  # at the next keyframe; more means that the track left its point
    max_frame_sigma_px: float = 1.5  # a frame whose residuals are larger gets no pose
    max_velocity_step_s: float = 0.3  # frames further apart give no velocity for the rolling shutter

    # Loop closure
    max_loop_error_px: float = 4.0  # RANSAC's threshold
    min_loop_inliers: int = 20  # fewer can agree by chance
    min_loop_inlier_fraction: float = 0.5  # the same, among many matches
    min_loop_views: int = 3  # an object that was moved between the two visits fills fewer
    min_view_inliers: int = 3  # for a view to count among those
    # The largest drift after walking a distance, interpolated linearly. It is a larger fraction of a short
    # walk, on which no two similar places lie so near each other.
    walked_m: tuple[float, ...] = (0, 40, 10_000)
    max_drift_m: tuple[float, ...] = (0, 1.2, 50)
    max_drift_deg: tuple[float, ...] = (5, 15, 180)
    drift_margin_sigmas: float = 5.0  # added for the loop constraint's own error
    loop_sigma_rad: float = 1e-3  # a loop constraint's noise in rotation
    loop_sigma_m: float = 2e-3  # and in position
    loop_outlier_sigmas: float = 20.0  # a loop that stays so far off contradicts the others
    loop_rejection_fraction: float = 0.8  # of the worst residual: a round drops only the loops beyond it
    max_loop_rounds: int = 6  # each costs an adjustment
    visit_keyframes: int = 10  # loops this near each other count as one in the chi-square test
    max_chi2_increase: float = 9.0  # per degree of freedom, so three sigma; more is reported

    # Boards
    board_loss_chi2: float = 25.0  # the scale of the Cauchy loss
    board_outlier_chi2: float = 100.0  # sightings beyond it are dropped
    max_edge_offset: float = 0.02  # of the range: how far an edge-tracked sighting may misplace its board
    max_corner_offset: float = 0.1  # the same for a sighting by corners
    min_board_inlier_fraction: float = 0.9  # with fewer sightings in one place, the board is reported
    min_scale_baseline_m: float = 0.1  # between two sightings that are to give the scale
    max_compared_sightings: int = 40  # per board; the cost grows with the square
    max_scale_difference: float = 0.01  # between boards and IMU, beyond the IMU's own error
    scale_difference_sigmas: float = 4.0  # the allowance for that error
    metric_rounds: int = 3  # of adjustment and noise estimation, once boards or an IMU have joined

    # A saved map. Its boards are compared with those that the walk gives on its own.
    moved_board_chi2: float = 40.0  # 6 DoF; noise exceeds it less than once in a million boards
    map_allowance_sigmas: tuple[float, float] = (
        math.radians(0.1),
        0.001,
    )  # rad and m, for errors of the lens
    map_allowance_scale: float = 0.005  # the same for the size of the whole map
    map_pull_sigma: float = 1e-5  # rad and m: the prior that bends the walk onto the saved boards

    # IMU
    imu_loss_chi2: float = 50.0  # the scale of the Cauchy loss, since a knock clips the accelerometer
    imu_redundancy: int = 5  # of a step's nine residuals, after the velocity and the poses have taken theirs
    bias_sigmas: tuple[float, float] = (0.5, 0.1)  # loose priors: accelerometer in m/s^2, gyro in rad/s
    given_mounting_sigmas: tuple[float, float] = (math.radians(0.5), 0.01)  # rad and m, if calibrated
    found_mounting_sigmas: tuple[float, float] = (math.radians(2), 0.1)  # if found from the walk itself
    imu_offset_sigma_s: float = 0.005  # about the given or found clock offset
    gyro_window_s: float = 0.01  # half the span over which the angular velocity at a frame is averaged
    max_imu_noise_scale: float = 4.0  # an IMU that proves so many times noisier than stated is reported

    # World frame and odometry
    max_floor_tilt_rad: float = math.radians(30)  # a board within this of horizontal lies on the floor
    max_odometry_rotation_rad: float = math.radians(1.5)  # median difference from the images' motion
    max_odometry_heading_rad: float = math.radians(15)  # the same for the direction of travel
    odometry_rotation_weight: float = 20.0  # a rotation is known so much better than a heading
    odometry_stride: int = 5  # keyframes: above the odometry's jitter, and too few for it to drift

    # The error budget
    folds: int = 8  # that each sensor's measurements are resampled in; a power of two
    fold_weight: float = 0.1  # of the fold that is held back; bounds its pull at ten times its share
    accelerometer_gain_sigma: float = 0.01  # a fraction: an uncalibrated MEMS's, which scales the walk
    odometry_scale_sigma: float = 0.02  # the same for a visual-inertial odometry

    # Warnings on the result
    max_reprojection_px: float = 1.5  # more suggests a wrong calibration, or stabilisation
    max_rejected_fraction: float = 0.2  # of the sightings; more suggests a moved or bent board
    max_scale_sigma: float = 0.005  # a fraction


SETTINGS = SfmSettings()
