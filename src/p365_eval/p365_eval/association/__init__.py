"""Data association for scoring: one clock, pairs of poses, and the spans in which tracking was lost."""
