# One board of the map.

# The board's number: its place in the boards file, from 0.
uint32 board
# The board's frame has its origin at the pattern's top-left corner, x right, y down, z into the board.
# The covariance is position, then rotation, both along the world's axes; all zero where it is unknown.
geometry_msgs/PoseWithCovariance world_from_board
# The pattern's extent along the board's x, in metres.
float64 width
# The pattern's extent along the board's y, in metres.
float64 height
# How many sightings placed it.
uint32 sightings
