"""What a plan assumes, and the limits of its search. Importing this is cheap."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlanningSettings:
    """A field's unit ends its name; the others are counts or ratios."""

    # The take.
    height_m: float = 1.2
    target_m: float = 0.002
    edge_noise_px: float = 0.1  # of one edge; the real test sets show 0.06 to 0.15
    independent_s: float = 0.15  # for how long noise lasts in a video; the route is sampled at this step
    overdispersion: float = 6.0  # on its variance, since a real take's errors last for about a second
    min_marker_px: float = 10.0  # where a marker is narrowest, for it to be read
    safe_marker_px: float = 14.0  # with a margin, for the map's connections to rest on it
    safe_marker_share: float = 0.5  # of a board's markers, which must be that large
    boards_in_view: int = 2  # through every step: one may be hidden, and it takes two to notice a move
    other_walks: int = 8  # with another sway and other glances, each of which must keep one board in view
    other_walk_step_s: float = 0.3
    narrow_tilt_deg: float = 55.0  # down, for a camera that does not see the floor when upright
    tapes: int = 4

    # The site.
    cell_m: float = 0.05  # of the floor's raster
    wall_distance_m: float = 1.2  # of a suggested route, where the room allows
    min_passage_m: float = 1.0  # a narrower opening is a door, and ends a room
    route_spacing_m: float = 0.1
    walkway_m: float = 0.4  # the width that is kept free along the route
    candidate_spacing_m: float = 0.25
    max_candidates: int = 1500  # more are thinned, to bound the time

    # The search.
    grids: tuple[tuple[int, int], ...] = ((4, 5), (3, 4), (2, 3))  # the markers on a sheet
    error_modes: int = 8  # the largest, by which a further board is judged
    growth_per_step: float = 0.1  # the share by which a layout may grow before it is predicted again
    max_growth: float = 4.0  # over the number that keeps the route in view
    min_gain: float = 0.01  # of the error, by one step; with less, more boards do not help
    max_pruning_trials: int = 25


SETTINGS = PlanningSettings()
