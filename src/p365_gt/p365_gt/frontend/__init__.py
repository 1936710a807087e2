"""The front end: from a recording to its sightings. Start at `reading`, and at `tracker` for images."""
