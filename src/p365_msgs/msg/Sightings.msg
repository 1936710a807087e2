# The boards that the rig's cameras saw at one time.

# The images' stamp, and the rig's frame.
std_msgs/Header header
# Empty where no board was seen.
Sighting[] sightings
