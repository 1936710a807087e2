"""What the sensors observed, and the geometry of one observation: reprojection, PnP and preintegration."""
