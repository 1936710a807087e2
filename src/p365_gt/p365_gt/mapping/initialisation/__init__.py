"""The first estimate of the map, from a pose graph of the boards or from a survey."""
