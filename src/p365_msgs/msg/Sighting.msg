# One board in one image.

# The board's number: its place in the boards file, from 0.
uint32 board
# The optical frame of the camera that saw it: x right, y down, z forward.
string camera_frame
# The board's frame has its origin at the pattern's top-left corner, x right, y down, z into the board.
# The covariance is position, then rotation, both along the camera's axes.
geometry_msgs/PoseWithCovariance camera_from_board
# How many of the board's markers were seen.
uint32 markers
# True where the whole pattern was aligned and its bits checked; false where only corners were found.
bool aligned
# The RMS reprojection error of this fit, in pixels.
float32 reprojection
