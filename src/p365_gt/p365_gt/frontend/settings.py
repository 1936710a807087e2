"""The front end's thresholds. A cell is one black or white square of a marker."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FrontendSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # Templates. Neighbouring edges share their noise, so more of them cost time and add little.
    edges_per_marker: int = 25
    min_edges: int = 500
    max_edges: int = 2000
    photo_edges: int = 4000  # beside the search of a photo they cost nothing, and photos are few

    # Which boards are tracked.
    min_view_cosine: float = 0.1  # a board seen more obliquely has no readable cells
    min_cell_px: float = 1.2  # a smaller cell cannot be read
    verifiable_cell_px: float = 3.0  # from this size on, a true marker passes the check of its bits
    max_failures: int = 3  # in a row; after that a board in view is tried only now and then
    retry_period_frames: int = 5
    max_instances: int = 3  # poses remembered for one board, which may be moved or printed twice

    # Reading a marker.
    min_contrast: float = 5.0  # grey levels; less is noise
    min_edge_share: float = (
        0.75  # of a marker's edges, which must be in the image for its bits to identify it
    )
    min_cut_share: float = 0.25  # and for it to be measured, on a board that other markers identify
    wrong_bit_margin: float = 0.15  # of the contrast: a bit so far on the wrong side of mid-grey is wrong
    samples_per_px: float = 1.6  # of an edge's half-window, to integrate a sharp edge without aliasing

    # Direct alignment.
    capture_window_px: float = 12.0  # the half-window that catches an edge from a rough prediction
    # The half-window that measures an edge just spans its blur. A wider one adds noise, is moved more by
    # uneven light, and reaches past a thin white margin.
    window_per_width: float = 0.62  # of an edge's rise over its slope: over two sigmas of its blur
    measure_window_px: tuple[float, float] = (1.0, 3.5)  # its least and its most
    window_per_misfit: float = 1.5  # added for each pixel RMS that the edges lie from the pose
    settled_window_ratio: float = 0.88  # if the window can shrink below this share, measure again
    tolerance_px: float = 0.2  # RMS; a step this small is exact to a hundredth of itself
    max_curvature_px: float = 0.02  # by which a last step's rotation may depart from its linearisation
    tilt_damping_px: float = 0.1  # the misfit whose curvature damps a rotation, as Newton's method would
    ridge: float = 0.05  # (noise / typical blur from a neighbouring cell)^2, in units of the contrast
    outlier_scale: float = 4.0  # mean absolute residuals, beyond which an edge is downweighted
    min_reweight_gain: float = 0.1  # the relative fall in cost for which the fit is repeated
    min_read_share: float = 0.4  # of the markers with contrast; with fewer read, it is another board
    flip_read_share: float = 0.85  # with fewer read, the other planar pose is tried too

    # The correlation search, for a board beyond the capture window.
    shift_range_rad: float = 0.04  # how far a jerk may turn the camera from its prediction
    max_shift_steps: int = 16  # each way; bounds the cost for small cells
    shift_probes: int = 96  # cells compared at each shift
    min_correlation: float = 0.45  # a lower peak is taken for clutter

    # The pose prediction's prior and measurement noise.
    prediction_sigma: float = 0.02  # rad or m
    edge_sigma: float = 0.1  # of the contrast

    # Marker detection.
    view_field_deg: float = 84.0  # 12 views cover the sphere with 75 degrees; the rest is overlap
    min_view_share: float = 0.02  # of a view, which must lie in the image for it to be searched
    tile_share: float = 0.58  # of each side of a pinhole image, so that its four tiles overlap
    reduced_width_px: int = 720  # of the overview that shows large or blurred markers
    threshold_windows_px: tuple[int, ...] = (13, 7, 23)  # successive searches of a video take turns
    # How far below the local mean a black pixel lies. The first finds faint markers. The second is for an
    # AprilGrid, whose tags it parts from the corner squares that they touch.
    thresholds_grey: tuple[float, float] = (7.0, 25.0)

    # The time in which the whole image is searched once.
    sweep_narrow_s: float = 1.0
    sweep_wide_s: float = 0.6  # a wide lens shows distant boards, which only some attempts find
    sweep_sparse_s: float = 0.15  # a new board must be found before the few in view leave
    sparse_markers: int = 100  # fewer markers in view count as few
    photo_gap_s: float = 0.3  # frames further apart are searched like photos
    video_streak_frames: int = 4  # untimed images that track for so long are a video's frames,
    assumed_period_s: float = 1 / 30  # at this period
    streak_share: float = 0.8  # of the last image's boards, which must track for the streak to go on

    # A detections file. Corners beyond the calibrated size mean that larger images were searched.
    max_corner_ratio: float = 1.05
    max_outside_share: float = 0.02  # of the markers

    # What `p365 check` calls a good take.
    max_dropped_share: float = 0.01  # of a stream's messages
    max_drop_s: float = 0.5  # of messages dropped in a row
    max_early_end_s: float = 2.0  # by which a bag's stream may end before the others
    min_usable_share: float = 0.9  # of the frames, in which a board is usable
    max_blind_s: float = 1.0  # without a usable board


FRONTEND = FrontendSettings()
