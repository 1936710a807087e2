# Where the boards lie. Each message replaces the one before.

# The stamp of the last image used, and the world's frame.
std_msgs/Header header
# By increasing number.
Board[] boards
