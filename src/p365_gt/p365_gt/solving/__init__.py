"""From sightings to a board map and a trajectory."""
