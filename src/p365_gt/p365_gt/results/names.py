"""The ground truth's topics and tf frames."""

POSE, PATH, SIGHTINGS = "/p365/gt/pose", "/p365/gt/path", "/p365/gt/sightings"
MAP, MARKERS, OVERLAY, STATUS = "/p365/gt/map", "/p365/gt/markers", "/p365/gt/overlay", "/p365/gt/status"

WORLD_FRAME = "p365_world"


def board_frame(number: int) -> str:
    return f"p365_board_{number}"
