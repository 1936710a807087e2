"""Calibrating brightness: a camera's response, and its vignette."""
