"""From images to sightings: search, then whole-pattern tracking."""
