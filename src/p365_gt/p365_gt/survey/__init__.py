"""Ground truth from measurements of the site: surveyed tags, floor markers and the rail test."""
