"""The ground truth's topics and tf frames, and how messages name boards. Importing this is cheap."""

from collections.abc import Sequence

POSE, PATH, SIGHTINGS = "/p365/gt/pose", "/p365/gt/path", "/p365/gt/sightings"
MAP, MARKERS, OVERLAY, STATUS = "/p365/gt/map", "/p365/gt/markers", "/p365/gt/overlay", "/p365/gt/status"

WORLD_FRAME = "p365_world"


def board_frame(number: int) -> str:
    """A board's tf frame."""
    return f"p365_board_{number}"


def name_boards(numbers: Sequence[int]) -> str:
    """The subject of a message: 'Board 3', or 'Boards 3, 4 and 9'."""
    *others, last = map(str, numbers)
    return f"Boards {', '.join(others)} and {last}" if others else f"Board {last}"
