"""The fixed transform and the clock offset between two pose streams of one rigid body."""
