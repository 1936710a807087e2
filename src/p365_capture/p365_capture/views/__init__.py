"""Pinhole views rendered from a rig's images, and the writer of their videos."""
