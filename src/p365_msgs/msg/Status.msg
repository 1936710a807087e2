# What gt_node is doing. Counts run from the node's start.

# No usable image is coming, or there is no calibration yet.
uint8 WAITING=0
# Images come, and the last one gave no pose.
uint8 SEARCHING=1
# The last image gave a pose.
uint8 TRACKING=2
# The full Bundle PnP is running.
uint8 FINISHING=3
# The result folder is written.
uint8 FINISHED=4
# The full Bundle PnP gave no result; the text says why.
uint8 FAILED=5

# The stamp of the last image processed; zero before the first.
std_msgs/Header header
# One of the constants above.
uint8 state
# The state in plain words, with what the node is waiting for.
string text
# Frames that reached the node.
uint64 frames_received
# Frames that were searched or tracked.
uint64 frames_processed
# Frames that were left out because the node was behind.
uint64 frames_dropped
# Frames that gave a pose.
uint64 frames_posed
# Boards seen in the last frame.
uint32 boards_in_view
# Boards in the map.
uint32 boards_mapped
# The recent processing time of a frame, in milliseconds.
float32 milliseconds_per_frame
