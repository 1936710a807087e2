"""Fitting one pose to observations: of a board in an image, of a frame, or of a board in the map."""
