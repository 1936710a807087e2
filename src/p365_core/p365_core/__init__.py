"""Poses, lenses, boards, file formats and errors shared by all of p365."""
