"""Tools for the site of a recording: printing boards, and references from a tape, a rail or a floor plan."""
