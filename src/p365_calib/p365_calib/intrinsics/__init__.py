"""Lens calibration: `inputs` finds corners, `fitting` fits a lens, and `quality` cross-validates it."""
