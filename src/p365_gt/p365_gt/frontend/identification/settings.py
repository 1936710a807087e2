"""The thresholds for identifying boards, and for testing the files against the images."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IdentificationSettings:
    """A field's unit ends its name; the others are counts or ratios. A side is a marker's."""

    # The sample of a recording.
    explaining_images: int = 8  # enough to test what a failure has in common
    identifying_images: int = 60  # so that each board of a site is likely to show
    voting_images: int = 12  # of those, the ones that choose the dictionary
    max_side_px: int = 4096  # a larger image is reduced
    min_seek_frames: int = 60  # a shorter step is decoded, since a seek goes back to a key frame

    # Reading markers of any dictionary.
    max_border_bits: int = 2  # Kalibr's; no common tool prints a wider border
    min_contrast: float = 20.0  # grey levels between a marker's black and white
    min_vote_share: float = 0.3  # of the best style's markers, for another style to be tested too
    cell_px: int = 8  # of the template to which a marker is aligned
    min_correlation: float = 0.85  # with that template; most clutter that reads as a marker has less
    min_certain_bits: int = 36  # clutter does not read as so long a code
    min_lone_cell_px: float = 4.5  # of a shorter code without a layout, since any small blob may read as one

    # Comparing neighbours. A marker's own shape gives the perspective around it, so no lens is needed.
    max_neighbour_sides: float = 5.0  # along either axis; a ChArUco marker may be under half of its square
    max_shape_difference: float = 0.35  # of two markers on one sheet, which perspective causes
    max_offset_error: float = 0.2  # of their distance, for two markers to lie as a boards file says
    max_lattice_error: float = 0.1  # of the spacing, for two markers to be on one lattice
    max_irregularity: float = 0.02  # the median of that error on a printed sheet; laid markers have more
    min_board_markers: int = 4  # fewer do not show a layout, and are no evidence
    max_cols: int = 60

    # The share of the markers that may be unread, or lie otherwise than described, in boards that fit.
    max_board_misfit: float = 0.35

    # Boards that are tracked worse than any of these are tested even if they give poses.
    min_tracked_share: float = 0.5  # of the frames
    max_tracked_rms_px: float = 1.0  # in the median sighting, about its own pose
    max_tracked_scale_error: float = 0.02  # of the markers' size for their spacing

    # A rig's transform. Its misfit is the distance between two cameras' places for one board, over the range.
    rig_samples: int = 200
    min_rig_samples: int = 3
    max_rig_misfit: float = 0.02  # a rough lens or a board's own pose leaves less
    length_units: tuple[float, ...] = (1000.0, 100.0, 10.0, 1 / 0.0254)  # per metre


SETTINGS = IdentificationSettings()
